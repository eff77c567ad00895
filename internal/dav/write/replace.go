package write

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/dav/fault"
	"github.com/davfs/davfs/internal/dav/proof"
	"github.com/davfs/davfs/internal/dav/remote"
	"github.com/davfs/davfs/internal/dav/transport"
)

// replace sends a PUT over a file. Some servers keep the old one and store ours under another name,
// so the result is looked at until this one has been seen not to, and whenever it says "created".
func (s *save) replace(ctx context.Context, req *transport.Request, in proof.Forms) (*transport.Response, error) {
	if in[replaceLadder().Name] == replaceByRemoving {
		return s.removeAndCreate(ctx, req, in)
	}
	resp, err := s.sendContent(ctx, req, in)
	if err != nil {
		return nil, err
	}
	suspect := resp.StatusCode == http.StatusCreated || !s.server.Proved(proof.PutReplaces)
	old := *s.cond.Match
	// Only a save of the same size, in the same second as the last, shows how fine the tags are.
	dated := in[replaceLadder().Name] == replaceWithDate || time.Since(s.upload.ModTime).Abs() < time.Minute
	telling := old.Size == s.upload.Size && old.Unsettled && !dated && s.server.Verdict(proof.FineTags) == proof.Unknown
	if tag, _ := s.versions.WireTag(ctx, s.path, &old); tag != "" && tag == resp.ETag() {
		s.server.Reopen(proof.FineTags)
	}
	if !suspect && !telling {
		return resp, nil
	}
	untouched := false
	replaced, _, err := s.read.AwaitResult(ctx, func() (replaced bool, err error) {
		replaced, untouched, err = s.isReplaced(ctx, old, telling)
		return replaced, err
	})
	if untouched && err == nil && (!replaced || resp.StatusCode == http.StatusCreated) {
		s.removeStrayCopy(ctx)
	}
	switch {
	case err != nil:
		return nil, &fault.BrokenError{Cause: err}
	case !replaced && untouched: // if it is gone instead, the caller's own check has the last word
		return nil, &fault.StatusError{Method: req.Method, Path: req.Path, Code: resp.StatusCode, Message: "the file still has its old content"}
	}
	return resp, nil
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
	size, _, err := s.read.ContentLength(ctx, s.path)
	if err != nil || size != old.Size {
		return err == nil, false, err
	}
	if size == s.upload.Size {
		replaced, err = s.read.HasContent(ctx, s.path, now, s.upload.Body)
	}
	return replaced, true, err
}

// removeAndCreate is the last way to save over a file. The name is briefly free, and a failure in
// between leaves the new content only with the caller.
func (s *save) removeAndCreate(ctx context.Context, req *transport.Request, in proof.Forms) (*transport.Response, error) {
	if err := s.Delete(ctx, s.path, false, s.cond); err != nil {
		return nil, err
	}
	for _, condition := range []string{"If", "If-Match", "If-None-Match", "If-Unmodified-Since"} {
		req.Header.Del(condition)
	}
	for _, lock := range s.cond.Locks {
		if lock.Path == s.path {
			_ = s.locks.Unlock(ctx, lock) // some servers keep it on the name, and the others have dropped it
		}
	}
	return s.sendContent(ctx, req, in)
}

// removeStrayCopy removes the file that the server made beside the one that it was to replace. It
// is ours if its name is that one's and the present time, and it holds just what we sent and still have.
func (s *save) removeStrayCopy(ctx context.Context) {
	const stampDigits = 10
	folder, name := davpath.Split(s.path)
	l, err := s.read.RawList(ctx, folder)
	if err != nil {
		return
	}
	for _, r := range slices.Backward(l.Members) {
		rest, named := strings.CutPrefix(r.Name, name+"-")
		stamp, err := strconv.ParseInt(rest[:min(len(rest), stampDigits)], 10, 64)
		if !named || err != nil || l.Now.Sub(time.Unix(stamp, 0)).Abs() > s.storingPatience(s.upload.Size) {
			continue
		}
		path := davpath.Join(folder, r.Name)
		if r, err = s.read.Observe(ctx, path); err != nil || r.Dir || r.Size != s.upload.Size {
			continue
		}
		if ours, _ := s.read.HasContent(ctx, path, r, s.upload.Body); ours {
			_ = s.Delete(ctx, path, false, remote.Condition{Match: &r}) // at worst a copy stays
			return
		}
	}
}
