package davclient

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"net/http"
	"strconv"
	"strings"
)

const (
	depthSelf    = "0"
	depthMembers = "1"
	depthTree    = "infinity"

	// unknownSize marks a file whose entry gave no usable length. It never leaves the package.
	unknownSize = -1
)

// entry is one response element of a multistatus.
type entry struct{ element }

func newPropfind(path, target, depth, properties string) *request {
	req := newRequest(methodPropfind, path, target)
	req.setXML(`<D:propfind xmlns:D="DAV:"><D:prop>` + properties + `</D:prop></D:propfind>`)
	req.header.Set("Depth", depth)
	req.header.Set("Accept-Encoding", "gzip")
	// This sends nothing, but lets net/http repeat the request if an idle connection had died.
	req.header["Idempotency-Key"] = nil
	return req
}

// multistatus sends req and calls visit for each entry. The reply that it returns is closed.
func (c *Client) multistatus(ctx context.Context, req *request, visit func(*response, entry) error) (*response, error) {
	resp, err := c.send(ctx, req)
	if err != nil {
		return nil, err
	}
	if err = readMultistatus(resp, func(e entry) error { return visit(resp, e) }); err == nil {
		if !resp.redirected {
			c.noteSoftware(resp.Header)
		}
		resp.close()
		return resp, nil
	}
	_ = resp.Body.Close()
	switch {
	case !errors.Is(err, errBadReply):
		return nil, err
	case resp.StatusCode != http.StatusMultiStatus && isHTML(resp):
		return nil, loginPage(req)
	case resp.StatusCode != http.StatusMultiStatus:
		return nil, fmt.Errorf("%v: %w: the answer is not a listing; check the URL", req, ErrNotDAV)
	case errors.Is(err, errXMLAbandoned):
		return nil, &StatusError{Method: req.method, Path: req.path, Code: http.StatusInternalServerError, Message: "the listing is incomplete"}
	case errors.Is(err, errXMLCutShort) && resp.ContentLength < 0 && resp.Close:
		// With no length and no chunks, a broken connection looks like the end of the body.
		return nil, &brokenError{cause: fmt.Errorf("%v: %w", req, err)}
	}
	return nil, fmt.Errorf("%v: %w", req, err)
}

func readMultistatus(resp *response, visit func(entry) error) error {
	body, err := resp.decoded()
	if err != nil {
		return err
	}
	root, err := parseXML(body, resp.Header.Get("Content-Type"), func(child element) error {
		if !child.is("response") {
			return nil
		}
		return visit(entry{child})
	})
	// A decompressor stops at the end of its stream, short of the end of the body.
	if err == nil && resp.Header.Get("Content-Encoding") != "" {
		if _, restErr := io.CopyN(io.Discard, resp.Body, maxDrain); restErr != nil && restErr != io.EOF { //nolint:errorlint // A wrapped EOF is a broken connection.
			err = errXMLUnfinished
		}
	}
	if errors.Is(err, errXMLUnfinished) {
		err, resp.unfinished = nil, true
	}
	if err == nil && root != "multistatus" {
		return badXML("it is not a multistatus")
	}
	return err
}

func (e entry) href() string { return e.child("href").text() }

// statusOf returns the code in el's status child. No status at all is taken for success.
func statusOf(el element) int {
	for field := range bytes.FieldsSeq(el.child("status").rawText()) {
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

// failed reports whether the entry as a whole is a refusal.
func (e entry) failed() bool { return !usable(statusOf(e.element)) }

// blank reports whether the entry has groups of properties and none of them has a value, which is
// how some servers say that the name does not exist.
func (e entry) blank() bool {
	for range e.properties() {
		return false
	}
	return e.child("propstat").exists()
}

func (e entry) statusError(method, path string) *StatusError {
	return memberError(e.element, method, path)
}

// failures returns the refusals of the entry and of its groups of properties.
func (e entry) failures(method, path string) []*StatusError {
	if e.failed() {
		return []*StatusError{e.statusError(method, path)}
	}
	var failures []*StatusError
	for group := range e.children() {
		if group.is("propstat") && !usable(statusOf(group)) {
			failure := memberError(group, method, path)
			failure.noteCondition(e.child("error"))
			failures = append(failures, failure)
		}
	}
	return failures
}

func memberError(el element, method, path string) *StatusError {
	status := &StatusError{Method: method, Path: path, Code: statusOf(el)}
	status.noteCondition(el)
	status.noteMessage(cmp.Or(el.child("responsedescription").text(), el.child("error").text()))
	return status
}

// properties yields the properties that the server has values for.
func (e entry) properties() iter.Seq[element] {
	return func(yield func(element) bool) {
		for group := range e.children() {
			if !group.is("propstat") || !usable(statusOf(group)) {
				continue
			}
			for property := range group.child("prop").children() {
				if !yield(property) {
					return
				}
			}
		}
	}
}

func (e entry) property(space, name string) element {
	for property := range e.properties() {
		if property.name() == name && (property.space() == space || space == davSpace && property.inDAV()) {
			return property
		}
	}
	return element{}
}

// resource returns all but the name.
func (e entry) resource() Resource {
	r := Resource{Size: unknownSize}
	var permissions element
	typed := false
	for p := range e.properties() {
		switch name := p.name(); {
		case p.inDAV():
			switch name {
			case "resourcetype":
				typed, r.Dir = true, r.Dir || p.find("collection").exists()
			case "iscollection", "isfolder":
				typed, r.Dir = true, r.Dir || isTrue(p.text())
			case "getcontentlength":
				r.Size = parseSize(p.text())
			case "getlastmodified":
				r.ModTime = parseDate(p.text())
			case "getetag":
				r.ETag = normalizeETag(p.text())
			}
		case name == "meta" && p.space() == Namespace:
			// Some servers escape it twice, and no value of ours has an escape of its own.
			r.Meta = strings.ReplaceAll(p.text(), "&amp;", "&")
		case name == "executable" && p.space() == apacheSpace:
			r.Executable = isTrue(p.text())
		case name == "id" && p.space() == ownCloudSpace:
			r.ID = p.text()
		case name == "permissions" && p.space() == ownCloudSpace:
			permissions = p
		}
	}
	if !typed && r.Size == unknownSize {
		r.Dir = strings.HasSuffix(e.href(), "/")
	}
	if r.Dir {
		r.Size = 0
	}
	if granted := permissions.trimmed(); len(granted) > 0 {
		// W: write a file. C, K: create files, folders. D, N, V: delete, rename, move the item itself.
		r.ReadOnly = !bytes.ContainsAny(granted, "WCK")
	}
	return r
}
