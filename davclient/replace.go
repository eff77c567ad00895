package davclient

import (
	"context"
	"errors"
	"net/http"
	"strings"
	"time"

	"github.com/davfs/davfs/internal/fs/davpath"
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
	if !suspect && !telling {
		return resp, nil
	}
	replaced, _, err := s.awaitResult(ctx, func() (bool, error) { return s.isReplaced(ctx, old, telling) })
	switch {
	case err != nil:
		return nil, &brokenError{cause: err}
	case !replaced:
		s.removeStrayCopy(ctx)
		return nil, &StatusError{Method: req.method, Path: req.path, Code: resp.StatusCode, Message: "the file still has its old content"}
	}
	return resp, nil
}

// isReplaced reports false if the server still has old, and that is not what was sent.
func (s *save) isReplaced(ctx context.Context, old Resource, telling bool) (bool, error) {
	s.corrections.forget(s.path)
	now, err := s.observe(ctx, s.path)
	if errors.Is(err, ErrNotFound) {
		return true, nil // the caller's own check has the last word
	} else if err != nil {
		return false, err
	}
	old.version = ""
	if !sameFile(now, old) {
		s.saw(putReplaces, true)
		onlyTagDiffers := now.ETag != "" && now.Size == old.Size && now.ModTime.Equal(old.ModTime) && !now.ModTime.IsZero()
		if telling && onlyTagDiffers && !s.caps.Load().VolatileETags {
			s.saw(fineTags, true)
		}
		return true, nil
	}
	if now.Size != s.upload.Size {
		return false, nil
	}
	return s.hasContent(ctx, s.path, now, s.upload.Body)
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
// is ours if it is named after that one, is new, and holds exactly what we sent and still have.
func (s *save) removeStrayCopy(ctx context.Context) {
	folder, name := davpath.Split(s.path)
	l, err := s.list(ctx, folder)
	if err != nil || s.upload.Size > maxCompared {
		s.log.Warn("the server may have stored a save beside the file that it was for", "path", s.path)
		return
	}
	for _, r := range l.members {
		recent := l.now.Sub(r.ModTime).Abs() < 2*(longestLag+dateResolution)
		if r.Dir || !recent || r.Size != s.upload.Size || !strings.HasPrefix(r.Name, name+"-") {
			continue
		}
		path := davpath.Join(folder, r.Name)
		if ours, _ := s.hasContent(ctx, path, r, s.upload.Body); ours {
			_ = s.Delete(ctx, path, false, Condition{Match: &r}) // at worst a copy stays
		}
	}
}
