package control

import (
	"errors"
	"fmt"
	"net/http"
	"strings"
	"syscall"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/fs/vfs"
)

// Error is a failure that the daemon reported.
type Error struct {
	Message string
	// Errno is what a system call would have returned.
	Errno syscall.Errno
	// Members are the parts of a tree that the server left out, while it may have done the rest.
	Members []Member

	outage bool
}

// Member is one failure in a 207 reply.
type Member struct{ Path, Reason string }

func (e *Error) Error() string { return e.Message }

func (e *Error) Unwrap() error { return e.Errno }

func errorOf(err error) *Error {
	if err == nil {
		return nil
	}
	e := &Error{Message: err.Error(), Errno: vfs.Errno(err), outage: errors.Is(err, davclient.ErrUnreachable)}
	if multi, ok := errors.AsType[*davclient.MultiError](err); ok {
		for _, member := range multi.Members {
			e.Members = append(e.Members, Member{member.Path, reasonOf(member)})
		}
	}
	return e
}

func reasonOf(member *davclient.StatusError) string {
	reason := strings.TrimSpace(fmt.Sprintf("%d %s", member.Code, http.StatusText(member.Code)))
	if member.Message != "" {
		reason += ": " + member.Message
	}
	return reason
}
