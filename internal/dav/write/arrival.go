package write

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/base/version"
	"github.com/davfs/davfs/internal/dav/fault"
	"github.com/davfs/davfs/internal/dav/naming"
	"github.com/davfs/davfs/internal/dav/proof"
	"github.com/davfs/davfs/internal/dav/remote"
)

// checkArrival is checkListed for what a PUT or MKCOL has just made, which it removes again if
// the server has given it another name.
func (w *Writer) checkArrival(ctx context.Context, path string, dir bool, locks []remote.Lock) error {
	misnamed := w.checkListed(ctx, path)
	if misnamed == nil {
		return nil
	}
	made, err := w.read.Observe(ctx, path)
	if err != nil {
		return misnamed
	}
	// A folder was not there a moment ago, and a server that misspells it may not list it at all.
	if empty, err := w.read.Empty(ctx, path); !dir || empty || errors.Is(err, remote.ErrNoOwnEntry) {
		_ = w.Delete(ctx, path, dir, remote.Condition{Match: &made, Locks: locks}) // at worst it stays
	}
	return misnamed
}

// checkListed looks in the listing for a name that has just been made, if there is anything
// unproved about it. It returns ErrBadName if the server shows it under another.
func (w *Writer) checkListed(ctx context.Context, path string) error {
	folder, name := davpath.Split(path)
	oddities := w.paths.Unproved(naming.Arrives, path)
	dotted := strings.HasPrefix(name, ".")
	defer w.read.Unlisted().Note(path)
	if dotted && w.server.Profile().HidesDotfiles || len(oddities) == 0 && (!dotted || w.server.Proved(proof.ListsDotfiles)) {
		return nil
	}
	var listed, misspelled bool
	_, _, err := w.read.AwaitResult(ctx, func() (settled bool, err error) {
		made, err := w.read.LookUp(ctx, path)
		if made == nil {
			return false, err
		}
		l, err := w.read.RawList(ctx, folder)
		if err != nil {
			return false, err
		}
		listed = slices.ContainsFunc(l.Members, func(r remote.Resource) bool { return naming.SameFolder(r.Name, name) })
		// A listing may only lag, or hide the name. It takes an entry that could be ours to show more.
		misspelled = !listed && (l.LeftOut > 0 || l.Deeper || slices.ContainsFunc(l.Members, func(r remote.Resource) bool {
			return r.Dir == made.Dir && remote.VersionOf(r).Compare(remote.VersionOf(*made)) != version.Different
		}))
		return listed || !misspelled && len(oddities) > 0, nil
	})
	switch {
	case err != nil:
		return nil // the change is made, and the proof can wait for the next
	case listed:
		for _, h := range oddities {
			w.server.Saw(naming.Arrives.Behaviour(h), true)
		}
		return nil
	case len(oddities) == 0:
		if made, _ := w.read.LookUp(ctx, path); made != nil {
			w.server.Saw(proof.ListsDotfiles, false)
		}
		return nil
	case !misspelled || dotted && !w.server.Proved(proof.ListsDotfiles):
		return nil
	case len(oddities) == 1:
		w.server.Saw(naming.Arrives.Behaviour(oddities[0]), false)
	}
	return fmt.Errorf("%q: %w: it lists it under another name", "/"+path, fault.ErrBadName)
}
