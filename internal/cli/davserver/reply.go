package davserver

import (
	"bytes"
	"cmp"
	"encoding/xml"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"strings"
	"syscall"
)

const (
	xmlContentType   = "application/xml; charset=utf-8"
	quotaNotExceeded = "<D:quota-not-exceeded/>"
)

// reply is a buffered [http.ResponseWriter], so that an answer can be composed
// under the server's mutex and sent after it.
type reply struct {
	header http.Header
	status int
	body   bytes.Buffer
}

func (r *reply) Header() http.Header         { return r.header }
func (r *reply) Write(p []byte) (int, error) { return r.body.Write(p) }

func (r *reply) WriteHeader(status int) {
	r.status = cmp.Or(r.status, status)
}

// stored answers a request that made or replaced a resource.
func (r *reply) stored(replaced fs.FileInfo) {
	if replaced == nil {
		r.WriteHeader(http.StatusCreated)
	} else {
		r.WriteHeader(http.StatusNoContent)
	}
}

func (r *reply) send(w http.ResponseWriter) {
	w.WriteHeader(cmp.Or(r.status, http.StatusOK))
	_, _ = r.body.WriteTo(w) // a client that has left needs no answer
}

// refusal is an error status, with the XML of the precondition that failed, if any.
type refusal struct {
	status    int
	condition string
}

func refuse(status int) error { return &refusal{status: status} }

func (r *refusal) Error() string { return http.StatusText(r.status) }

func (r *refusal) write(w http.ResponseWriter) {
	if r.condition == "" {
		http.Error(w, r.Error(), r.status)
		return
	}
	w.Header().Set("Content-Type", xmlContentType)
	w.WriteHeader(r.status)
	_, _ = fmt.Fprintf(w, `%s<D:error xmlns:D="DAV:">%s</D:error>`, xml.Header, r.condition)
}

// refusalFor translates an error of the local file system.
func refusalFor(err error) *refusal {
	switch {
	case isMissing(err):
		return &refusal{status: http.StatusNotFound}
	case errors.Is(err, syscall.ENOSPC):
		return &refusal{http.StatusInsufficientStorage, "<D:sufficient-disk-space/>"}
	case errors.Is(err, syscall.EDQUOT):
		return &refusal{http.StatusInsufficientStorage, quotaNotExceeded}
	case errors.Is(err, syscall.ENAMETOOLONG):
		return &refusal{status: http.StatusRequestURITooLong}
	case errors.Is(err, fs.ErrPermission), errors.Is(err, syscall.EROFS):
		return &refusal{status: http.StatusForbidden}
	}
	return &refusal{status: http.StatusInternalServerError}
}

func isMissing(err error) bool {
	return errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR)
}

func escapeXML(text string) string {
	var escaped strings.Builder
	_ = xml.EscapeText(&escaped, []byte(text)) // a Builder never fails
	return escaped.String()
}
