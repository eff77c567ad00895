package write

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/dav/fault"
	"github.com/davfs/davfs/internal/dav/gate"
	"github.com/davfs/davfs/internal/dav/proof"
	"github.com/davfs/davfs/internal/dav/remote"
	"github.com/davfs/davfs/internal/dav/transport"
)

// LockFolder locks a folder with all in it, and fails with ErrLockFailed if the lock would keep nobody
// out. Until the server has shown that it does, a file of our own in there is saved without the token.
func (w *Writer) LockFolder(ctx context.Context, want remote.Lock) (remote.Lock, error) {
	useless := fmt.Errorf("%w: a folder's lock protects nothing in it there; lock the files instead", fault.ErrLockFailed)
	if w.server.Disproved(proof.FolderLocksProtect) {
		return remote.Lock{}, useless
	}
	if w.server.Proved(proof.FolderLocksProtect) || !w.server.Profile().Locks {
		got, _, err := w.locks.Lock(ctx, want, true)
		return got, err
	}
	path := gate.TrialName(want.Path)
	put := func() error {
		return w.wire.Retry(ctx, func() error {
			return w.gate.Apply(ctx, gate.Change{Method: http.MethodPut, Path: path, Fill: func(req *transport.Request, _ proof.Forms) {
				w.attach(req, Upload{Body: strings.NewReader(trialOld), Size: int64(len(trialOld))})
			}})
		})
	}
	untried := errors.New("a file to try it on could not be removed again")
	var held []remote.Lock
	if w.mayRemoveIn(ctx, want.Path) {
		if untried = put(); untried == nil {
			defer func() { w.discardTrialFile(ctx, path, held) }()
		}
	}
	got, _, err := w.locks.Lock(ctx, want, true)
	if err != nil {
		return got, err
	}
	if untried == nil {
		untried = put()
		refused := errors.Is(untried, fault.ErrLocked) || errors.Is(untried, fault.ErrPrecondition)
		if untried == nil || refused {
			w.server.Saw(proof.FolderLocksProtect, refused)
		}
		if refused {
			held = []remote.Lock{got}
			return got, nil
		}
	}
	if _ = w.locks.Unlock(ctx, got); untried != nil { // it expires otherwise
		return remote.Lock{}, fmt.Errorf("%w: cannot tell whether it would protect what is in the folder: %s", fault.ErrLockFailed, untried.Error())
	}
	return remote.Lock{}, useless
}

// TryFolderTags finds out in a tree of our own inside folder whether a save changes the ETag of each
// folder above it. It tries only where that is likely, and the tree can be kept out of the trash.
func (w *Writer) TryFolderTags(ctx context.Context, folder string) {
	if caps := w.server.Profile(); !caps.Nextcloud && caps.SpaceTrash == "" {
		return
	}
	climbs := proof.BehaviourOf(proof.FolderTags)
	w.server.Test(climbs, func() {
		top := gate.TrialName(folder)
		inner := davpath.Join(top, "a")
		file := davpath.Join(inner, "b")
		if !w.mayRemoveIn(ctx, folder) || w.Mkcol(ctx, top, nil) != nil {
			return
		}
		defer func() {
			_ = w.wire.Retry(ctx, func() error { return w.Delete(SkipTrash(ctx), top, true, remote.Condition{}) }) // at worst it stays
		}()
		if w.Mkcol(ctx, inner, nil) != nil || w.savingText(file, trialOld, remote.Condition{}).store(ctx) != nil {
			return
		}
		before, err := w.folderTags(ctx, folder, top, inner)
		if err != nil || w.savingText(file, trialNew, remote.Condition{}).store(ctx) != nil {
			return
		}
		changed, _, err := w.read.AwaitResult(ctx, func() (bool, error) {
			after, err := w.folderTags(ctx, folder, top, inner)
			for i, tag := range after {
				if tag == "" || tag == before[i] {
					return false, err
				}
			}
			return err == nil, err
		})
		if err == nil {
			w.server.Saw(climbs, changed)
		}
	})
}

func (w *Writer) folderTags(ctx context.Context, folders ...string) (tags []string, err error) {
	for _, folder := range folders {
		found, err := w.read.StatOnce(ctx, folder)
		if err != nil {
			return nil, err
		}
		tags = append(tags, found.ETag)
	}
	return tags, nil
}

// mayRemoveIn keeps trials out of a share in which their files would stay.
func (w *Writer) mayRemoveIn(ctx context.Context, folder string) bool {
	if !w.server.Profile().OwnCloud {
		return true
	}
	properties, err := w.read.Properties(ctx, folder, remote.RightsProperty())
	return err == nil && !remote.ForbidsRemoval(properties)
}
