package pins

import (
	"context"
	"io"
	"slices"
	"sync/atomic"
	"time"

	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/fs/changes"
	"github.com/davfs/davfs/internal/fs/content"
	"github.com/davfs/davfs/internal/fs/vfs"
)

// maxFetches bounds the tries at a file that keeps changing.
const maxFetches = 8

// listAbove lists the folders that lead to a path.
func (s *Set) listAbove(ctx context.Context, path string, awaited bool) error {
	began := time.Now()
	for _, above := range slices.Backward(slices.Collect(davpath.Ancestors(path))) {
		if _, err := s.Names.Look(ctx, above, began, awaited); err != nil && !vfs.Unlistable(err) {
			return err
		}
	}
	return nil
}

// fetchFile makes a file's present version whole in the store, and returns its key there. That is
// empty if there is nothing to hold, or the version may yet change unnoticed.
func (s *Set) fetchFile(ctx context.Context, path string, awaited bool, progress *atomic.Int64) (key string, err error) {
	err = s.Calls.Request(ctx, func(ctx context.Context) error {
		err := s.awaitSettling(ctx, path, awaited)
		for try := 0; err == nil; try++ {
			if key, err = s.complete(ctx, path, awaited, progress); !content.Outdated(err) || try == maxFetches {
				return err
			}
			if err = s.lookAgain(ctx, path, time.Now(), awaited); err == nil {
				err = s.awaitSettling(ctx, path, awaited)
			}
		}
		return err
	})
	return key, err
}

func (s *Set) lookAgain(ctx context.Context, path string, since time.Time, awaited bool) error {
	defer s.Finder.Touch(path)
	_, err := s.Names.Look(ctx, path, since, awaited)
	return err
}

// awaitSettling gives an ambiguous version the time to settle, since it would have to be fetched twice.
func (s *Set) awaitSettling(ctx context.Context, path string, awaited bool) error {
	checked, err := s.Names.AmbiguousAt(ctx, path, awaited)
	if checked.IsZero() {
		return err
	}
	settled := checked.Add(changes.Settling)
	select {
	case <-time.After(time.Until(settled)):
	case <-ctx.Done():
		return ctx.Err()
	}
	// One listing answers for the files that were made together.
	parent, _ := davpath.Split(path)
	_, _ = s.Names.Look(ctx, parent, settled, awaited)
	return s.lookAgain(ctx, path, settled, awaited)
}

func (s *Set) complete(ctx context.Context, path string, awaited bool, progress *atomic.Int64) (key string, err error) {
	v, err := s.Names.Open(ctx, path, awaited)
	if v.Cached == nil {
		return "", err
	}
	defer v.Close()
	err = v.Cached.Complete(ctx, func(ctx context.Context, off, length int64, w io.Writer) error {
		return v.Fetch(ctx, off, length, countingWriter{w, progress})
	}, !awaited)
	if v.Base.Unsettled && !v.Base.ModTime.IsZero() {
		return "", err
	}
	return v.Base.Cached.Key(), err
}

type countingWriter struct {
	io.Writer
	count *atomic.Int64
}

func (w countingWriter) Write(p []byte) (int, error) {
	n, err := w.Writer.Write(p)
	w.count.Add(int64(n))
	return n, err
}
