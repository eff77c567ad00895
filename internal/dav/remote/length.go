package remote

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"sync"
	"time"

	"github.com/davfs/davfs/internal/dav/davxml"
	"github.com/davfs/davfs/internal/dav/fault"
	"github.com/davfs/davfs/internal/dav/proof"
	"github.com/davfs/davfs/internal/dav/transport"
)

// maxCounted is the most that is downloaded to learn a length that the server will not tell.
const maxCounted = 1 << 30

// measure finds the length of a file whose entry gave none.
func (rd *Reader) measure(ctx context.Context, path string, r *Resource) error {
	target, err := rd.Locate(ctx, path, false)
	if err != nil {
		return err
	}
	head, err := rd.wire.Call(ctx, transport.NewRequest(http.MethodHead, path, target))
	switch bare := r.ETag == "" && r.ModTime.IsZero(); {
	case bare && errors.Is(err, fault.ErrNotFound):
		r.Size, r.Placeholder = 0, true
		return nil
	case fault.IsTransient(err) || errors.Is(err, fault.ErrNotFound):
		return err
	case err == nil && head.ContentLength > 0 && head.ContentLength <= davxml.MaxSize && head.Header.Get("Content-Encoding") == "" &&
		(head.ETag() == "" || r.ETag == "" || head.ETag() == r.ETag):
		// A length of 0 is not believed: it is what many scripts answer to any HEAD.
		r.Size = head.ContentLength
		return nil
	}
	r.Size, err = rd.ContentLength(ctx, path)
	return err
}

// ContentLength returns the length of what a GET gives, past any cache.
func (rd *Reader) ContentLength(ctx context.Context, path string) (int64, error) {
	target, err := rd.Locate(ctx, path, false)
	if err != nil {
		return 0, err
	}
	resp, err := rd.get(ctx, newGet(path, target), true)
	if err != nil {
		return 0, err
	}
	return lengthOf(resp)
}

// lengthOf closes the reply.
func lengthOf(resp *transport.Response) (int64, error) {
	defer resp.Close()
	if resp.StatusCode == http.StatusPartialContent {
		return 0, fmt.Errorf("%v: %w: it sends a part when asked for the whole", resp.Asked(), fault.ErrBadReply)
	}
	if resp.ContentLength >= 0 && resp.ContentLength <= davxml.MaxSize && resp.Header.Get("Content-Encoding") == "" {
		return resp.ContentLength, nil
	}
	body, err := resp.Decoded()
	if errors.Is(err, io.EOF) {
		return 0, nil
	} else if err != nil {
		return 0, err
	}
	size, err := io.Copy(io.Discard, io.LimitReader(body, maxCounted+1))
	if size > maxCounted {
		err = fmt.Errorf("%v: %w: it gives no length for a file of more than 1 GiB", resp.Asked(), fault.ErrBadReply)
	}
	return size, err
}

// checkEmpty returns ErrChanged if a file that is listed as empty has content. Some servers list 0
// for what they have not scanned, and a save that was based on that would destroy it.
func (rd *Reader) checkEmpty(ctx context.Context, path string, version Resource) error {
	if known, applies := rd.versions.corrections.about(path, version); applies && known.size == 0 {
		return nil
	}
	return rd.remeasure(ctx, path, version, nil)
}

// remeasure takes the length of a version from its content. If that is not the length that the
// version has, it corrects later listings and returns ErrChanged; otherwise it returns otherwise.
func (rd *Reader) remeasure(ctx context.Context, path string, version Resource, otherwise error) error {
	target, err := rd.Locate(ctx, path, false)
	if err != nil {
		return err
	}
	listed, relist := version, func() (Resource, error) { return rd.confirm(ctx, path, version) }
	if listed.ETag, err = rd.versions.aliases.actual(ctx, path, version.ETag); err != nil {
		return err
	}
	resp, _, err := rd.getListed(ctx, newGet(path, target), listed, otherwise != nil, relist)
	if err != nil {
		return err
	}
	size, err := lengthOf(resp)
	if err != nil {
		return err
	}
	if size == 0 && version.Size == 0 {
		rd.versions.corrections.set(path, correction{listed: VersionOf(version)})
		return otherwise
	}
	switch listed, err = relist(); {
	case err != nil:
		return err
	case size == version.Size:
		return otherwise
	case transport.IsHTML(resp) && !isOf(resp, listed.ETag, listed.ModTime):
		return transport.LoginPage(resp.Asked())
	case size < listed.Size && !rd.mayOverstate(path, listed, size):
		return fmt.Errorf("%v: %w: it is shorter than listed (%d bytes of %d), also when asked again; if this server's lengths are known to be wrong, use the option wrong_lengths",
			resp.Asked(), fault.ErrBadReply, size, listed.Size)
	case size > listed.Size && !rd.mayUnderstate(path, listed, resp, size):
		return fmt.Errorf("%v: %w: it is longer than listed (%d bytes for %d) and has neither the file's ETag nor its date, so it may be a script's output; "+
			"turn scripts off for WebDAV or, if this server's lengths are known to be wrong, use the option wrong_lengths", resp.Asked(), fault.ErrBadReply, size, listed.Size)
	}
	if listed.ETag, err = rd.versions.aliases.shown(ctx, path, listed.ETag); err != nil {
		return err
	}
	rd.server.Saw(proof.TrueLengths, false)
	rd.log.Info("the server lists a file with the wrong length", "path", path, "listed", listed.Size, "content", size)
	rd.versions.corrections.set(path, correction{listed: VersionOf(listed), size: size, version: version.Version()})
	return Changed(path)
}

// mayOverstate reports whether a download that is shorter than listed can be the whole file. That
// takes the user's word, or a save of our own that was listed as longer than we made it.
func (rd *Reader) mayOverstate(path string, listed Resource, size int64) bool {
	if rd.versions.saves.made(path, listed.ETag, size) {
		rd.server.Saw(proof.OverstatesLengths, true)
	}
	return rd.wrongLengths || rd.server.Proved(proof.OverstatesLengths)
}

// mayUnderstate reports whether a download that is longer than listed can be the file, and not
// something that the server has made of it.
func (rd *Reader) mayUnderstate(path string, listed Resource, resp *transport.Response, size int64) bool {
	named := isOf(resp, listed.ETag, time.Time{}) || isOf(resp, "", listed.ModTime)
	return named || listed.Size == 0 || rd.wrongLengths || rd.server.Disproved(proof.TrueLengths) || rd.versions.saves.made(path, listed.ETag, size)
}

// recentSaves holds the lengths of our latest saves.
type recentSaves struct {
	mu     sync.Mutex
	byPath map[string]recentSave
}

type recentSave struct {
	size int64
	tag  string // from the reply, if it had one
	at   time.Time
}

// Stored tells of a save of that length, whose reply had that tag or none.
func (v *Versions) Stored(path string, size int64, tag string) {
	const most = 256
	v.saves.mu.Lock()
	defer v.saves.mu.Unlock()
	v.saves.byPath = bounded(v.saves.byPath, path, most)
	v.saves.byPath[path] = recentSave{size, tag, time.Now()}
}

func (s *recentSaves) made(path, tag string, size int64) bool {
	const stillOurs = 10 * time.Second
	s.mu.Lock()
	defer s.mu.Unlock()
	save, has := s.byPath[path]
	return has && save.size == size && (tag != "" && tag == save.tag || save.tag == "" && time.Since(save.at) < stillOurs)
}
