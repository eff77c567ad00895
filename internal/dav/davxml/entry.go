package davxml

import (
	"bytes"
	"cmp"
	"iter"
	"net/http"
	"strconv"

	"github.com/davfs/davfs/internal/dav/fault"
)

// Entry is one response element of a multistatus.
type Entry struct{ Element }

// Href returns the entry's URL as the server spells it.
func (e Entry) Href() string { return e.Child("href").Text() }

// StatusOf returns the code in el's status child. No status at all is taken for success.
func StatusOf(el Element) int {
	for field := range bytes.FieldsSeq(el.Child("status").RawText()) {
		if len(field) == 3 {
			if code, err := strconv.Atoi(string(field)); err == nil {
				return code
			}
		}
	}
	return http.StatusOK
}

// usable also accepts 425, under which oCIS gives valid properties for a file it is still scanning.
func usable(code int) bool { return code/100 == 2 || code == http.StatusTooEarly }

// Failed reports whether the entry as a whole is a refusal.
func (e Entry) Failed() bool { return !usable(StatusOf(e.Element)) }

// Blank reports whether the entry has groups of properties and none of them has a value, which is
// how some servers say that the name does not exist.
func (e Entry) Blank() bool {
	for range e.Properties() {
		return false
	}
	return e.Child("propstat").Exists()
}

// StatusError returns the refusal that a failed entry stands for.
func (e Entry) StatusError(method, path string) *fault.StatusError {
	return memberError(e.Element, method, path)
}

// Failures returns the refusals of the entry and of its groups of properties.
func (e Entry) Failures(method, path string) []*fault.StatusError {
	if e.Failed() {
		return []*fault.StatusError{e.StatusError(method, path)}
	}
	var failures []*fault.StatusError
	for group := range e.Children() {
		if group.Is("propstat") && !usable(StatusOf(group)) {
			failure := memberError(group, method, path)
			noteCondition(failure, e.Child("error"))
			failures = append(failures, failure)
		}
	}
	return failures
}

func memberError(el Element, method, path string) *fault.StatusError {
	status := &fault.StatusError{Method: method, Path: path, Code: StatusOf(el)}
	noteCondition(status, el)
	noteMessage(status, cmp.Or(el.Child("responsedescription").Text(), el.Child("error").Text()))
	return status
}

// Properties yields the properties that the server has values for.
func (e Entry) Properties() iter.Seq[Element] {
	return func(yield func(Element) bool) {
		for group := range e.Children() {
			if !group.Is("propstat") || !usable(StatusOf(group)) {
				continue
			}
			for property := range group.Child("prop").Children() {
				if !yield(property) {
					return
				}
			}
		}
	}
}

// Property returns one of the entry's properties, which may not exist.
func (e Entry) Property(space, name string) Element {
	for property := range e.Properties() {
		if property.Name() == name && (property.Space() == space || space == DAVSpace && property.InDAV()) {
			return property
		}
	}
	return Element{}
}
