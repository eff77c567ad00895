package control

import (
	"context"
	"errors"
	"syscall"

	"github.com/davfs/davfs/internal/base/report"
	"github.com/davfs/davfs/internal/fs/conflicts"
	"github.com/davfs/davfs/internal/fs/vfs"
	"github.com/davfs/davfs/internal/fs/volume"
)

// All but the first name a conflict by its copy.
const (
	opConflicts operation = "conflicts"
	opReview    operation = "review-conflict"
	opShown     operation = "conflict-shown"
	opMayDrop   operation = "may-settle-conflict"
	opSettled   operation = "conflict-settled"
)

// Conflicts lists the open conflicts at and below a path. It may return some beside an error.
func (c *Client) Conflicts(ctx context.Context, path string) ([]report.OpenConflict, error) {
	r, err := c.call(ctx, request{Op: opConflicts, Path: path}, nil)
	return r.Conflicts, err
}

// Review runs show, which is to put both sides of a conflict before the user. If that succeeds,
// Settle will let her give up either of those versions.
func (c *Client) Review(ctx context.Context, copyPath string, show func() error) error {
	r, err := c.call(ctx, request{Op: opReview, Path: copyPath}, nil)
	if err == nil {
		err = show()
	}
	if err != nil {
		return err
	}
	return c.change(ctx, request{Op: opShown, Path: copyPath, Versions: r.Versions}, nil)
}

// Settle takes a conflict off the list. Unless both sides are kept, it first runs drop, which is to
// give up the other side through the mount, provided that the user knows that version.
func (c *Client) Settle(ctx context.Context, copyPath string, keep conflicts.Keep, drop func() error) error {
	if keep != conflicts.Both {
		if err := c.change(ctx, request{Op: opMayDrop, Path: copyPath, Keep: keep}, nil); err != nil {
			return err
		}
		if err := drop(); err != nil {
			return err
		}
		// A removal that is only queued may yet be refused, so the list goes by whether the copy has gone.
		_, err := c.Conflicts(ctx, copyPath)
		return err
	}
	return c.change(ctx, request{Op: opSettled, Path: copyPath}, nil)
}

func (s *server) desk() conflicts.Desk {
	return conflicts.Desk{List: s.Conflicts, Tree: mountView{s.FS}}
}

func (s *server) answerConflict(ctx context.Context, req request) (r reply, err error) {
	switch req.Op {
	case opConflicts:
		r.Conflicts, err = s.desk().Open(ctx, req.Path)
	case opReview:
		r.Versions, err = s.desk().Review(ctx, req.Path)
	case opShown:
		err = s.desk().Shown(req.Path, req.user, req.Versions)
	case opMayDrop:
		err = s.desk().MayDrop(ctx, req.Path, req.user, req.Keep)
	case opSettled:
		err = s.Conflicts.Settled(req.Path)
	}
	return r, err
}

// mountView is conflicts.Tree.
type mountView struct{ fs *volume.Volume }

func (v mountView) Side(ctx context.Context, path string) (report.Side, error) {
	attr, err := v.fs.Stat(ctx, path)
	if err != nil {
		return report.Side{}, vfs.Errno(err)
	}
	return report.Side{Size: attr.Size, Modified: attr.ModTime, Dir: attr.Mode&syscall.S_IFMT == syscall.S_IFDIR}, nil
}

func (v mountView) Queued(path string) bool { return v.fs.Recovery().NamePending(path) }

func (v mountView) Unsaved(ctx context.Context, path string) bool {
	n, err := v.fs.Walk(ctx, path)
	return err == nil && v.fs.Unsaved(n)
}

func (v mountView) Renew(ctx context.Context, path string) error {
	if err := v.fs.Recovery().SyncTree(ctx, path); err != nil {
		return err
	}
	v.fs.Invalidate(path)
	if _, err := v.fs.Stat(ctx, path); !errors.Is(vfs.Errno(err), syscall.ENOENT) {
		return err
	}
	return nil
}
