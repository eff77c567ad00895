package davclient

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/davfs/davfs/internal/base/davpath"
)

// sameButForCase reports whether the two ends are one file to a server that ignores case. Such a
// server may begin by deleting the destination, and so the source.
func (c *Client) sameButForCase(ctx context.Context, t Transfer) (bool, error) {
	if t.From == t.To || !sameFolder(t.From, t.To) {
		return false, nil
	}
	if _, err := c.Stat(ctx, t.To); errors.Is(err, ErrNotFound) {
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
	if c.caps.Load().HidesDotfiles && strings.HasPrefix(from[i], ".") {
		return false, nil
	}
	_, members, err := c.List(ctx, strings.Join(from[:i], "/"))
	listed := func(name string) bool {
		return slices.ContainsFunc(members, func(r Resource) bool { return r.Name == name })
	}
	return err == nil && (!listed(from[i]) || !listed(to[i])), err
}

// moveByThirdName renames by way of a name like t.To that no reading makes another file's. It is
// visible, so that a crash hides nothing.
func (c *Client) moveByThirdName(ctx context.Context, t Transfer) error {
	between := thirdName(t.To)
	step := func(from, to string, source Condition) error {
		again := false
		return c.Retry(ctx, func() error {
			err := c.moveDirectly(ctx, Transfer{From: from, To: to, Dir: t.Dir, Source: source, Target: Condition{Absent: true, Locks: t.Target.Locks}})
			if again && err != nil && !IsTransient(err) {
				if _, statErr := c.statOnce(ctx, from); errors.Is(statErr, ErrNotFound) {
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
	if err := step(between, t.To, Condition{}); err != nil {
		return fmt.Errorf("the file is left at %q: %w", "/"+between, err)
	}
	return nil
}

func thirdName(like string) string {
	folder, name := davpath.Split(like)
	return davpath.Join(folder, "renaming-"+rand.Text()[:8]+"-"+name)
}
