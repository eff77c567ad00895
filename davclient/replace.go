package davclient

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/davfs/davfs/internal/base/davpath"
)

// replace sends a PUT over a file. Some servers keep the old one and store ours under another name,
// so the result is looked at until this one has been seen not to, and whenever it says "created".
func (s *save) replace(ctx context.Context, req *request, in forms) (*response, error) {
	if in[replaceLadder().name] == replaceByRemoving {
		return s.removeAndCreate(ctx, req, in)
	}
	resp, err := s.sendContent(ctx, req, in)
	if err != nil {
		return nil, err
	}
	suspect := resp.StatusCode == http.StatusCreated || !s.proved(putReplaces)
	old := *s.cond.Match
	// Only a save of the same size, in the same second as the last, shows how fine the tags are.
	dated := in[replaceLadder().name] == replaceWithDate || time.Since(s.upload.ModTime).Abs() < time.Minute
	telling := old.Size == s.upload.Size && old.Unsettled && !dated && s.verdict(fineTags) == Unknown
	if tag, _ := s.wireTag(ctx, s.path, &old); tag != "" && tag == resp.etag() {
		s.reopen(fineTags)
	}
	if !suspect && !telling {
		return resp, nil
	}
	untouched := false
	replaced, _, err := s.awaitResult(ctx, func() (replaced bool, err error) {
		replaced, untouched, err = s.isReplaced(ctx, old, telling)
		return replaced, err
	})
	if untouched && err == nil && (!replaced || resp.StatusCode == http.StatusCreated) {
		s.removeStrayCopy(ctx)
	}
	switch {
	case err != nil:
		return nil, &brokenError{cause: err}
	case !replaced && untouched: // if it is gone instead, the caller's own check has the last word
		return nil, &StatusError{Method: req.method, Path: req.path, Code: resp.StatusCode, Message: "the file still has its old content"}
	}
	return resp, nil
}

// isReplaced reports false if the server has nothing, or still has the old version and that is not
// what was sent.
func (s *save) isReplaced(ctx context.Context, old Resource, telling bool) (replaced, sameVersion bool, err error) {
	now, err := s.observe(ctx, s.path)
	if errors.Is(err, ErrNotFound) {
		return false, false, nil
	} else if err != nil {
		return false, false, err
	}
	if !sameFile(now, old) {
		s.saw(putReplaces, true)
		onlyTagDiffers := now.ETag != "" && now.Size == old.Size && now.ModTime.Equal(old.ModTime) && !now.ModTime.IsZero()
		// Nextcloud's tags can differ by the inode alone, and come back when that is reused.
		if caps := s.caps.Load(); telling && onlyTagDiffers && !caps.VolatileETags && !caps.nextcloud {
			s.saw(fineTags, true)
		}
		return true, false, nil
	}
	// The listed length may be wrong, or our correction of it out of date.
	size, _, err := s.contentLength(ctx, s.path)
	if err != nil || size != old.Size {
		return err == nil, false, err
	}
	if size == s.upload.Size {
		replaced, err = s.hasContent(ctx, s.path, now, s.upload.Body)
	}
	return replaced, true, err
}

// removeAndCreate is the last way to save over a file. The name is briefly free, and a failure in
// between leaves the new content only with the caller.
func (s *save) removeAndCreate(ctx context.Context, req *request, in forms) (*response, error) {
	if err := s.Delete(ctx, s.path, false, s.cond); err != nil {
		return nil, err
	}
	for _, condition := range []string{"If", "If-Match", "If-None-Match", "If-Unmodified-Since"} {
		req.header.Del(condition)
	}
	for _, lock := range s.cond.Locks {
		if lock.Path == s.path {
			_ = s.Unlock(ctx, lock) // some servers keep it on the name, and the others have dropped it
		}
	}
	return s.sendContent(ctx, req, in)
}

// removeStrayCopy removes the file that the server made beside the one that it was to replace. It
// is ours if its name is that one's and the present time, and it holds just what we sent and still have.
func (s *save) removeStrayCopy(ctx context.Context) {
	const stampDigits = 10
	folder, name := davpath.Split(s.path)
	l, err := s.list(ctx, folder)
	if err != nil {
		return
	}
	for _, r := range slices.Backward(l.members) {
		rest, named := strings.CutPrefix(r.Name, name+"-")
		stamp, err := strconv.ParseInt(rest[:min(len(rest), stampDigits)], 10, 64)
		if !named || err != nil || l.now.Sub(time.Unix(stamp, 0)).Abs() > s.storingPatience(s.upload.Size) {
			continue
		}
		path := davpath.Join(folder, r.Name)
		if r, err = s.observe(ctx, path); err != nil || r.Dir || r.Size != s.upload.Size {
			continue
		}
		if ours, _ := s.hasContent(ctx, path, r, s.upload.Body); ours {
			_ = s.Delete(ctx, path, false, Condition{Match: &r}) // at worst a copy stays
			return
		}
	}
}
