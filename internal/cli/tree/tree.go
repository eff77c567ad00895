// Package tree gives the server's COPY and DELETE the habits of cp and rm. It looks at files through
// the mount, and so sees pending changes, and it leaves the changing to the mount's daemon.
package tree

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/davfs/davfs/internal/mount/control"
)

// Reporter hears how a job goes. Like cp and rm, a job carries on after a failure.
type Reporter interface {
	// Working is called before each request, and again with the Status-URI of each 102 Processing.
	Working(task, statusURI string)
	Done(result string)
	Failed(err error)
}

// request runs one call to the daemon, and spells out a partial failure.
func request(r Reporter, client *control.Client, task string, call func(interim func(string)) error) error {
	r.Working(task, "")
	err := call(func(uri string) { r.Working(task, uri) })
	failure, ok := errors.AsType[*control.Error](err)
	switch {
	case !ok:
		return err
	case len(failure.Members) == 0 && failure.Errno == unix.EBUSY:
		return fmt.Errorf("%w; davfs locks shows who holds a lock", err)
	case len(failure.Members) == 0:
		return err
	}
	for _, member := range failure.Members {
		r.Failed(fmt.Errorf("%s: %s", client.LocalPath(member.Path), member.Reason))
	}
	return errIncomplete
}

var errIncomplete = errors.New("the server refused the members above, and may have done the rest")

// mayChangeIn holds the daemon to the mode bits, which only the kernel enforces.
func mayChangeIn(place control.Place) error {
	return unix.Access(filepath.Dir(localPath(place)), unix.W_OK|unix.X_OK)
}

func localPath(place control.Place) string { return place.Client.LocalPath(place.Path) }

func isMountRoot(place control.Place) bool { return localPath(place) == place.Client.Dir() }

func endsInDots(path string) bool { return filepath.Base(path) == "." || filepath.Base(path) == ".." }

func endsInSlash(path string) bool { return strings.HasSuffix(path, "/") }

// cause drops the operation and path, which our messages word themselves.
func cause(err error) error {
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		return pathErr.Err
	}
	return err
}
