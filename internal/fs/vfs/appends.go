package vfs

import (
	"bytes"
	"context"
	"io"
	"syscall"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/fs/content"
)

const (
	// endBlock is the least of a file's end that is compared, and the unit that the kernel reads in.
	endBlock = 4 << 10
	// maxAppend is the most of a new part that is fetched with the comparison. A busy log has
	// changed again by the time of a second request.
	maxAppend = 1 << 20
)

// fileEnd is the last bytes of one version of an open file, for follow_appends.
type fileEnd struct {
	of    string // the version's key
	bytes []byte
	// diverged means that the file has changed in another way, so its descriptors stay where they are.
	diverged bool
	grown    bool
}

func endStart(size int64) int64 { return max(0, size-endBlock) &^ (endBlock - 1) }

// followsAppends reports whether n's descriptors are to carry on into what others append.
func (t *tree) followsAppends(n *Node) bool {
	return t.settings.FollowAppends && n.kind == syscall.S_IFREG && n.file != nil && n.file.writers == 0 && !n.file.end.diverged &&
		!n.ahead() && !n.removed()
}

// holdEnd keeps the end of a file that is being opened or is open, whatever the cache does.
func (s *files) holdEnd(ctx context.Context, n *Node, f *openFile) error {
	if !get(s.tree, func() bool { return s.tree.followsAppends(n) && n.file.end.of != s.tree.base(n).Cached.Key() }) {
		return nil
	}
	return f.With(ctx, func(v content.View) error {
		if v.Local != nil {
			return nil
		}
		start := endStart(v.Base.Size)
		end := make([]byte, v.Base.Size-start)
		_, err := v.ReadAt(ctx, end, start)
		s.tree.locked(func() {
			if err == nil && f.Shows(v) {
				f.end.of, f.end.bytes = v.Base.Cached.Key(), end
			}
		})
		return err
	})
}

// followAppend moves an open file on to the server's version if that has only grown, and reports
// whether it has moved. With now, what is known of the name is not fresh enough.
func (s *files) followAppend(ctx context.Context, n *Node, now bool) (grown bool) {
	if !s.settings.FollowAppends || !get(s.tree, func() bool { return n.isOpen() && s.tree.followsAppends(n) }) {
		return false
	}
	epoch := n.epoch.Load()
	_ = s.withWriter(ctx, n, func(f *openFile) error { // whatever fails, the next call tries again
		return s.calls.UnlessAway(ctx, func(ctx context.Context) (err error) {
			_ = s.holdEnd(ctx, n, f)
			for try := 0; try == 0 || content.Outdated(err) && try < maxReopens; try++ {
				err = s.takeAppend(ctx, n, now || try > 0)
			}
			return err
		})
	})
	return n.epoch.Load() != epoch
}

// takeAppend is called with the file's Writer.
func (s *files) takeAppend(ctx context.Context, n *Node, now bool) error {
	at, maxAge := get(s.tree, n.dirName), s.settings.FileRefresh
	if now {
		maxAge = 0
	}
	newer, _, err := s.resolver.find(ctx, at.dir, at.name, maxAge)
	if newer == nil || newer == n {
		return err
	}
	var old, res davclient.Resource
	var end []byte
	s.tree.locked(func() {
		if s.tree.followsAppends(n) && newer.dentry == n.dentry && !newer.isNew() && n.file.end.of == s.tree.base(n).Cached.Key() {
			old, res, end = n.res, newer.res, n.file.end.bytes
			n.file.end.diverged = res.Size < old.Size
		}
	})
	if res.Size <= old.Size {
		return nil
	}
	// One request gives the old end and, unless much was added, the new part with the new end.
	start := endStart(old.Size)
	fetched, err := s.fetchRange(ctx, n, res, start, min(res.Size, old.Size+maxAppend))
	if err != nil {
		return err
	}
	if !bytes.HasPrefix(fetched, end) {
		s.tree.locked(func() { n.file.end.diverged = true })
		return nil
	}
	if int64(len(fetched)) == res.Size-start {
		end = bytes.Clone(fetched[endStart(res.Size)-start:])
	} else if end, err = s.fetchRange(ctx, n, res, endStart(res.Size), res.Size); err != nil {
		return err
	}

	s.tree.mu.Lock()
	if !s.tree.followsAppends(n) || n.res != old {
		s.tree.mu.Unlock()
		return nil
	}
	n.match = differs
	s.tree.adopt(n, res, n.checked)
	n.file.end = fileEnd{of: s.tree.base(n).Cached.Key(), bytes: end, grown: true}
	v := n.file.ViewAt(n.cachePath())
	s.tree.mu.Unlock()
	defer v.Close()
	_ = v.Fill(ctx, start, int64(len(fetched)), func(_ context.Context, off, length int64, w io.Writer) error {
		_, err := io.Copy(w, io.NewSectionReader(bytes.NewReader(fetched), off-start, length))
		return err
	})
	return nil
}

func (s *files) fetchRange(ctx context.Context, n *Node, version davclient.Resource, start, end int64) ([]byte, error) {
	var buffer bytes.Buffer
	err := s.resolver.fetcher(n, version)(ctx, start, end-start, &buffer)
	return buffer.Bytes(), err
}
