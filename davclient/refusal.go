package davclient

import (
	"bytes"
	"cmp"
	"errors"
	"html"
	"io"
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"time"
)

const (
	maxErrorBody     = 64 << 10
	maxFailedMembers = 10_000
)

var (
	// Whole phrases, since the word alone may be part of a name that the server repeats.
	quotaPhrase = regexp.MustCompile(`(?i)over quota|quota (is |was |has been |limit )?(exceeded|reached|full)|` +
		`(exceed\w*|insufficient|out of) (\w+ ){0,3}quota|insufficient space`)
	htmlMarkup = regexp.MustCompile(`(?is)<(head|h1|address|script|style)\b.*?</(head|h1|address|script|style)>|<[^>]*>`)
)

// refusal turns a reply that is not a success into an error.
func (c *Client) refusal(req *request, resp *response) error {
	status := &StatusError{Method: req.method, Path: req.path, Code: resp.StatusCode, retryAfter: retryAfter(resp)}
	if resp.StatusCode == http.StatusFailedDependency {
		if multi, ok := errors.AsType[*MultiError](c.failedMembers(req, resp)); ok {
			return multi
		}
		return status
	}
	if body, err := resp.decoded(); err == nil {
		// The status stands even if its explanation is cut short.
		text, _ := io.ReadAll(io.LimitReader(body, maxErrorBody))
		status.explain(text, resp.Header.Get("Content-Type"))
	}
	if resp.StatusCode == http.StatusUnauthorized {
		status.Message = "check the user name and password"
	}
	return status
}

// explain reads an error body: a DAV:error element, a web page or plain text.
func (e *StatusError) explain(body []byte, contentType string) {
	var message string
	root, _ := parseXML(bytes.NewReader(body), contentType, func(child element) error {
		e.noteCondition(child)
		if child.name() == "message" {
			message = child.text()
		} else if child.space() == davSpace {
			message = cmp.Or(message, child.name())
		}
		return nil
	})
	if root != "error" {
		message = html.UnescapeString(htmlMarkup.ReplaceAllString(string(body), " "))
	}
	e.noteMessage(message)
}

// noteCondition looks for the storage conditions of RFC 4331 in or below el.
func (e *StatusError) noteCondition(el element) {
	switch {
	case el.find("quota-not-exceeded").exists():
		e.kind = ErrQuota
	case el.find("sufficient-disk-space").exists():
		e.kind = ErrDiskFull
	}
}

func (e *StatusError) noteMessage(message string) {
	mayBeQuota := e.Code >= 500 || e.Code == http.StatusForbidden || e.Code == http.StatusRequestEntityTooLarge
	if e.kind == nil && mayBeQuota {
		said := message
		if quotaPhrase.MatchString(e.Path) {
			said = strings.ReplaceAll(said, e.Path, "")
		}
		if quotaPhrase.MatchString(said) {
			e.kind = ErrQuota
		}
	}
	if message = printable(message); !strings.EqualFold(message, http.StatusText(e.Code)) {
		e.Message = message
	}
}

// failedMembers reads the multistatus reply to a change, and returns nil if nothing in it failed.
func (c *Client) failedMembers(req *request, resp *response) error {
	var multi MultiError
	err := readMultistatus(resp, func(e entry) error {
		for href := range e.children() {
			if !href.is("href") || len(multi.Members) == maxFailedMembers {
				continue
			}
			path, ok := c.pathOfHref(href.text())
			if !ok {
				path = req.path
			}
			multi.Members = append(multi.Members, e.failures(req.method, path)...)
		}
		if len(multi.Members) >= maxFailedMembers {
			return errEnough
		}
		return nil
	})
	if len(multi.Members) > 0 {
		return &multi
	}
	return err
}

func retryAfter(resp *response) time.Duration {
	value := resp.Header.Get("Retry-After")
	if seconds, err := strconv.ParseUint(value, 10, 31); err == nil {
		return time.Duration(seconds) * time.Second
	}
	if at := parseDate(value); !at.IsZero() {
		return max(0, at.Sub(resp.date()))
	}
	return 0
}
