package write

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/dav/fault"
	"github.com/davfs/davfs/internal/dav/gate"
	"github.com/davfs/davfs/internal/dav/proof"
	"github.com/davfs/davfs/internal/dav/remote"
	"github.com/davfs/davfs/internal/dav/transport"
)

// replace sends a PUT over a file. Some servers keep the old one and store ours under another name,
// so the result is looked at until this one has been seen not to, and whenever it says "created".
func (s *save) replace(ctx context.Context, req *transport.Request, in proof.Forms, send gate.Sender) error {
	if in[replaceChoice().Name] == replaceByRemoving {
		return s.replaceByRemoving(ctx)
	}
	resp, err := s.sendContent(req, in, send)
	if err != nil {
		if fault.Code(err) >= http.StatusInternalServerError && !s.server.Proved(proof.PutReplaces) {
			s.removeSideCopies(ctx)
		}
		return err
	}
	suspect := resp.StatusCode == http.StatusCreated || !s.server.Proved(proof.PutReplaces)
	old := *s.cond.Match
	// Only a save of the same size, in the same second as the last, shows how fine the tags are.
	dated := in[replaceChoice().Name] == replaceWithDate || time.Since(s.upload.ModTime).Abs() < time.Minute
	telling := old.Size == s.upload.Size && old.Unsettled && !dated && s.server.Verdict(proof.FineTags) == proof.Unknown
	if tag, _ := s.versions.WireTag(ctx, s.path, &old); tag != "" && tag == resp.ETag() {
		s.server.Reopen(proof.FineTags)
	}
	if !suspect && !telling {
		return nil
	}
	untouched := false
	replaced, _, err := s.read.AwaitResult(ctx, func() (replaced bool, err error) {
		replaced, untouched, err = s.isReplaced(ctx, old, telling)
		return replaced, err
	})
	if untouched && err == nil && (!replaced || resp.StatusCode == http.StatusCreated) {
		s.removeSideCopies(ctx)
	}
	switch {
	case err != nil:
		return &fault.BrokenError{Cause: err}
	case !replaced && untouched: // if it is gone instead, the caller's own check has the last word
		return &fault.StatusError{Method: req.Method, Path: req.Path, Code: resp.StatusCode, Message: "the file still has its old content"}
	}
	return nil
}

// isReplaced reports false if the server has nothing, or still has the old version and that is not
// what was sent.
func (s *save) isReplaced(ctx context.Context, old remote.Resource, telling bool) (replaced, sameVersion bool, err error) {
	now, err := s.read.Observe(ctx, s.path)
	if errors.Is(err, fault.ErrNotFound) {
		return false, false, nil
	} else if err != nil {
		return false, false, err
	}
	if !remote.SameFile(now, old) {
		s.server.Saw(proof.PutReplaces, true)
		onlyTagDiffers := now.ETag != "" && now.Size == old.Size && now.ModTime.Equal(old.ModTime) && !now.ModTime.IsZero()
		// Nextcloud's tags can differ by the inode alone, and come back when that is reused.
		if caps := s.server.Profile(); telling && onlyTagDiffers && !caps.VolatileETags && !caps.Nextcloud {
			s.server.Saw(proof.FineTags, true)
		}
		return true, false, nil
	}
	// The listed length may be wrong, or our correction of it out of date.
	size, err := s.read.ContentLength(ctx, s.path)
	if err != nil || size != old.Size {
		return err == nil, false, err
	}
	if size == s.upload.Size {
		replaced, err = s.read.HasContent(ctx, s.path, now, s.upload.Body)
	}
	return replaced, true, err
}

// replaceByRemoving is the last way to save over a file. The old one goes only when the new one is
// whole on the server, under a name that is visible, so that a crash hides nothing.
func (s *save) replaceByRemoving(ctx context.Context) error {
	aside := *s
	aside.path, aside.cond = thirdName("saving", s.path), remote.Condition{Absent: true, Locks: s.locksAbove()}
	stored, err := aside.storeAndFind(ctx)
	if err == nil {
		err = s.Delete(ctx, s.path, false, s.cond)
	}
	if _, inNoForm := errors.AsType[proof.ExhaustedError](err); inNoForm && fault.Code(err) == http.StatusPreconditionFailed {
		// The file is unchanged, so another try would end the same way, and could leave another copy.
		err = fault.Mean(err, fault.ErrRefused)
	}
	if err != nil {
		if there, _ := s.read.LookUp(ctx, s.path); there != nil {
			s.removeIfOurs(ctx, aside.path)
		}
		return err
	}
	s.unlock(ctx) // some servers keep the lock on the name
	err = s.wire.Retry(ctx, func() error {
		return s.Move(ctx, Transfer{From: aside.path, To: s.path, Source: remote.Condition{Match: &stored, Locks: aside.cond.Locks}, Target: aside.cond})
	})
	if errors.Is(err, fault.ErrUnsupported) {
		again := *s
		again.cond = aside.cond
		if _, err = again.storeAndFind(ctx); err == nil {
			s.removeIfOurs(ctx, aside.path)
		}
	}
	if err != nil {
		return fmt.Errorf("the new content is at %q: %w", "/"+aside.path, err)
	}
	return nil
}

// locksAbove returns the locks on folders that hold the file.
func (s *save) locksAbove() []remote.Lock {
	return slices.DeleteFunc(slices.Clone(s.cond.Locks), func(l remote.Lock) bool { return l.Path == s.path })
}

// storeAndFind stores the upload, and returns it as the server lists it.
func (s *save) storeAndFind(ctx context.Context) (found remote.Resource, err error) {
	if err := s.store(ctx); err != nil {
		return found, err
	}
	return s.awaitFile(ctx, s.path, s.upload.Size)
}

// awaitFile returns ErrNoEffect unless a file of that size shows at path.
func (w *Writer) awaitFile(ctx context.Context, path string, size int64) (found remote.Resource, err error) {
	there, _, err := w.read.AwaitResult(ctx, func() (there bool, err error) {
		if found, err = w.read.Observe(ctx, path); errors.Is(err, fault.ErrNotFound) {
			return false, nil
		}
		if err != nil || found.Dir || found.Size == size {
			return err == nil && !found.Dir, err
		}
		length, err := w.read.ContentLength(ctx, path) // the listed one may be wrong
		return length == size, err
	})
	if err == nil && !there {
		err = fmt.Errorf("%q: %w", "/"+path, fault.ErrNoEffect)
	}
	return found, err
}

var sideCopyStamp = regexp.MustCompile(`^(\d{10})\.\d{6}(\D|$)`)

// removeSideCopies removes what the server has made beside the file that it was to replace, under
// that one's name and the present time in microseconds. People date their backups less finely.
func (s *save) removeSideCopies(ctx context.Context) {
	folder, name := davpath.Split(s.path)
	l, err := s.read.RawList(ctx, folder)
	if err != nil {
		return
	}
	for _, r := range slices.Backward(l.Members) {
		rest, named := strings.CutPrefix(r.Name, name+"-")
		stamp := sideCopyStamp.FindStringSubmatch(rest)
		if !named || stamp == nil {
			continue
		}
		if seconds, err := strconv.ParseInt(stamp[1], 10, 64); err == nil && l.Now.Sub(time.Unix(seconds, 0)).Abs() <= s.storingPatience(s.upload.Size) {
			s.removeIfOurs(ctx, davpath.Join(folder, r.Name))
		}
	}
}

// removeIfOurs removes a file if it holds nothing but what we have sent and still have, or the start of it.
func (s *save) removeIfOurs(ctx context.Context, path string) {
	r, err := s.read.Observe(ctx, path)
	if err != nil || r.Dir || r.Size > s.upload.Size {
		return
	}
	if ours, _ := s.read.HasContent(ctx, path, r, s.upload.Body); ours {
		_ = s.Discard(ctx, path, remote.Condition{Match: &r, Locks: s.locksAbove()}) // at worst a copy stays
	}
}
