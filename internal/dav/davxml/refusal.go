package davxml

import (
	"bytes"
	"cmp"
	"html"
	"net/http"
	"regexp"
	"strings"

	"github.com/davfs/davfs/internal/dav/fault"
)

var (
	// Whole phrases, since the word alone may be part of a name that the server repeats.
	quotaPhrase = regexp.MustCompile(`(?i)over quota|quota (is |was |has been |limit )?(exceeded|reached|full)|` +
		`(exceed\w*|insufficient|out of) (\w+ ){0,3}quota|insufficient space`)
	htmlMarkup = regexp.MustCompile(`(?is)<(head|h1|address|script|style)\b.*?</(head|h1|address|script|style)>|<[^>]*>`)
)

// Explain reads an error body: a DAV:error element, a web page or plain text.
func Explain(e *fault.StatusError, body []byte, contentType string) {
	var message string
	root, _ := Parse(bytes.NewReader(body), contentType, func(child Element) error {
		noteCondition(e, child)
		if child.Name() == "message" {
			message = child.Text()
		} else if child.Space() == DAVSpace {
			message = cmp.Or(message, child.Name())
		}
		return nil
	})
	if root != "error" {
		message = html.UnescapeString(htmlMarkup.ReplaceAllString(string(body), " "))
	}
	noteMessage(e, message)
}

// noteCondition looks for the storage conditions of RFC 4331 in or below el.
func noteCondition(e *fault.StatusError, el Element) {
	switch {
	case el.Find("quota-not-exceeded").Exists():
		_ = fault.Mean(e, fault.ErrQuota)
	case el.Find("sufficient-disk-space").Exists():
		_ = fault.Mean(e, fault.ErrDiskFull)
	}
}

func noteMessage(e *fault.StatusError, message string) {
	mayBeQuota := e.Code >= 500 || e.Code == http.StatusForbidden || e.Code == http.StatusRequestEntityTooLarge
	if !fault.Explained(e) && mayBeQuota {
		said := message
		if quotaPhrase.MatchString(e.Path) {
			said = strings.ReplaceAll(said, e.Path, "")
		}
		if quotaPhrase.MatchString(said) {
			_ = fault.Mean(e, fault.ErrQuota)
		}
	}
	if message = fault.Printable(message); !strings.EqualFold(message, http.StatusText(e.Code)) {
		e.Message = message
	}
}
