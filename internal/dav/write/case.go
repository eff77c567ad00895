package write

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/dav/fault"
	"github.com/davfs/davfs/internal/dav/naming"
	"github.com/davfs/davfs/internal/dav/remote"
)

// sameButForCase reports whether the two ends are one file to a server that ignores case. Such a
// server may begin by deleting the destination, and so the source.
func (w *Writer) sameButForCase(ctx context.Context, t Transfer) (bool, error) {
	if t.From == t.To || !naming.SameFolder(t.From, t.To) {
		return false, nil
	}
	if _, err := w.read.Stat(ctx, t.To); errors.Is(err, fault.ErrNotFound) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	// Both names answer. They are two files only if a listing shows both where the paths part.
	from, to := strings.Split(t.From, "/"), strings.Split(t.To, "/")
	i := 0
	for from[i] == to[i] {
		i++
	}
	if w.server.Profile().HidesDotfiles && strings.HasPrefix(from[i], ".") {
		return false, nil
	}
	_, members, err := w.read.List(ctx, strings.Join(from[:i], "/"))
	listed := func(name string) bool {
		return slices.ContainsFunc(members, func(r remote.Resource) bool { return r.Name == name })
	}
	return err == nil && (!listed(from[i]) || !listed(to[i])), err
}

// moveByThirdName renames by way of a name like t.To that no reading makes another file's. It is
// visible, so that a crash hides nothing.
func (w *Writer) moveByThirdName(ctx context.Context, t Transfer) error {
	between := thirdName("renaming", t.To)
	step := func(from, to string, source remote.Condition) error {
		again := false
		return w.wire.Retry(ctx, func() error {
			err := w.moveDirectly(ctx, Transfer{From: from, To: to, Dir: t.Dir, Source: source, Target: remote.Condition{Absent: true, Locks: t.Target.Locks}})
			if again && err != nil && !fault.IsTransient(err) {
				if _, statErr := w.read.StatOnce(ctx, from); errors.Is(statErr, fault.ErrNotFound) {
					return nil // the attempt whose reply was lost did it
				}
			}
			again = true
			return err
		})
	}
	if err := step(t.From, between, t.Source); err != nil {
		return err
	}
	if err := step(between, t.To, remote.Condition{}); err != nil {
		return fmt.Errorf("the file is left at %q: %w", "/"+between, err)
	}
	return nil
}

func thirdName(doing, like string) string {
	folder, name := davpath.Split(like)
	return davpath.Join(folder, doing+"-"+rand.Text()[:8]+"-"+name)
}
