package write

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/dav/fault"
	"github.com/davfs/davfs/internal/dav/gate"
	"github.com/davfs/davfs/internal/dav/naming"
	"github.com/davfs/davfs/internal/dav/remote"
	"github.com/davfs/davfs/internal/dav/transport"
)

// The contents of a trial's files. Their lengths tell them apart.
const (
	trialOld = "davfs made this file to see what the server does. It can be removed.\n"
	trialNew = trialOld + "This is its second version.\n"
)

// trial is the state of one Try.
type trial struct {
	*Writer
	*gate.Trial
	paths []string // that may have to be removed
	held  []remote.Lock
}

// Try makes a change like ch to files of its own, and removes them. It returns ErrNoEffect if the
// server has done something else than was asked.
func (w *Writer) Try(ctx context.Context, own *gate.Trial, ch gate.Change) (err error) {
	t := &trial{Writer: w, Trial: own}
	defer func() {
		if errors.Is(err, fault.ErrNoEffect) {
			t.findMisnamed(ctx, ch.Path)
		}
		t.cleanUp(ctx, ch)
	}()
	replaces := slices.ContainsFunc(ch.Guards, func(g gate.Guard) bool { return g.Replaces() && !g.Source })
	path := own.Like(ch.Path, "a")
	cond, err := t.prepare(ctx, path, trialOld, ch.Method != http.MethodPut || replaces, ch.Path, ch.Locks)
	if err != nil {
		return err
	}
	switch ch.Method {
	case http.MethodPut:
		found, err := t.savingText(path, trialNew, cond).storeAndFind(ctx)
		return cmp.Or(err, requireReplaced(found, cond))
	case http.MethodDelete:
		if err := w.Discard(ctx, path, cond); !errors.Is(err, fault.ErrNotFound) {
			return err
		}
		return fault.ErrNoEffect
	}
	x := &transit{Writer: w, method: ch.Method, raw: ch.Unescaped, Transfer: Transfer{From: path, To: own.Like(ch.To, "b"), Source: cond}}
	if x.Target, err = t.prepare(ctx, x.To, trialNew, replaces, ch.To, ch.ToLocks); err != nil {
		return err
	}
	if err := x.send(ctx); fault.Code(err) == http.StatusNotFound {
		return fault.ErrNoEffect
	} else if err != nil {
		return err
	}
	found, err := w.awaitFile(ctx, x.To, int64(len(trialOld)))
	return cmp.Or(err, requireReplaced(found, x.Target))
}

// requireReplaced fails if the listing still has the old file. A download alone is no proof: it may be
// misread in the same way as the change.
func requireReplaced(found remote.Resource, before remote.Condition) error {
	if before.Match != nil && remote.SameFile(found, *before.Match) {
		return fault.ErrNoEffect
	}
	return nil
}

func (w *Writer) savingText(path, content string, cond remote.Condition) *save {
	return &save{Writer: w, path: path, upload: Upload{Body: strings.NewReader(content), Size: int64(len(content))}, cond: cond}
}

// prepare puts path in the state that the user's name is in, and returns the condition that says so.
func (t *trial) prepare(ctx context.Context, path, content string, exists bool, like string, locks []remote.Lock) (remote.Condition, error) {
	t.paths = append(t.paths, path)
	cond := remote.Condition{Absent: true, Locks: slices.DeleteFunc(slices.Clone(locks), func(l remote.Lock) bool { return davpath.Within(l.Path, like) })}
	if exists {
		if _, err := t.savingText(path, content, cond).storeAndFind(ctx); err != nil {
			return cond, err
		}
	}
	if len(cond.Locks) < len(locks) {
		lock, _, err := t.locks.Lock(ctx, remote.Lock{Path: path, Owner: "davfs", Timeout: time.Minute}, false)
		if err != nil {
			return cond, err
		}
		t.held, cond.Locks = append(t.held, lock), append(cond.Locks, lock)
	} else if !exists {
		return cond, nil
	}
	now, err := t.read.Stat(transport.ExpectingAbsence(ctx), path)
	if errors.Is(err, fault.ErrNotFound) && !exists {
		return cond, nil
	}
	return remote.Condition{Match: &now, Locks: cond.Locks}, err
}

// findMisnamed has the trial's files beside that path removed too, whatever the server has called them.
func (t *trial) findMisnamed(ctx context.Context, beside string) {
	folder, _ := davpath.Split(beside)
	listing, err := t.read.RawList(ctx, folder)
	if err != nil {
		return
	}
	for _, r := range listing.Members {
		if path := davpath.Join(folder, r.Name); t.Owns(path) && !slices.Contains(t.paths, path) {
			t.paths = append(t.paths, path)
		}
	}
}

// cleanUp also looks where a server that misreads names would have put the files.
func (t *trial) cleanUp(ctx context.Context, ch gate.Change) {
	for _, lock := range t.held {
		_ = t.locks.Unlock(ctx, lock) // it expires otherwise
	}
	above := slices.DeleteFunc(slices.Concat(ch.Locks, ch.ToLocks), func(l remote.Lock) bool { return !l.Deep })
	root, _ := naming.CleanHref(t.server.Profile().Root, "")
	for i, path := range t.paths {
		places := append(naming.Misreadings(path, naming.OdditiesIn(path)), naming.Misreading{Path: path})
		if i > 0 && root != "" {
			places = append(places, naming.Misreading{Path: davpath.Join(root, path)})
		}
		for _, place := range places {
			if there, _ := t.read.LookUp(ctx, place.Path); there != nil && !there.Dir && t.Owns(place.Path) {
				// At worst it stays.
				_, _, _ = t.read.AwaitResult(ctx, func() (over bool, err error) {
					err = t.Discard(ctx, place.Path, remote.Condition{Locks: above})
					if errors.Is(err, fault.ErrLocked) {
						return false, nil
					}
					return true, err
				})
			}
		}
	}
}
