package content

import (
	"context"
	"errors"
	"io"
	"math"
	"os"

	"github.com/davfs/davfs/cache"
	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/ranges"
	"github.com/davfs/davfs/internal/fs/spool"
)

// lendAbove is the size from which passing a file beats copying out of it.
const lendAbove = 32 << 10

// ToEnd is the range from an offset on.
func ToEnd(start int64) ranges.Range { return ranges.Range{Start: start, End: math.MaxInt64} }

// Outdated reports whether an error says that the server no longer has a version.
func Outdated(err error) bool {
	return errors.Is(err, davclient.ErrChanged) || errors.Is(err, davclient.ErrNotFound)
}

// View is a file's content at one moment: local content, the server's version, or the one over the other.
type View struct {
	Local *spool.Blob
	// Cached is nil if Local is whole. Fetch fills it from Base.
	Cached *cache.Content
	Base   Base
	Fetch  cache.Fetcher
}

// ViewAt returns the content of the file, which is at that path; see Host.WithPath. It must be closed.
func (f *File) ViewAt(path string) View {
	v, _ := f.view(&path)
	return v
}

// view fails if it needs the path and that is nil.
func (f *File) view(path *string) (v View, ok bool) {
	f.mu.Lock()
	if f.local == nil || f.local.Partial() {
		if f.cached == nil && path == nil {
			f.mu.Unlock()
			return View{}, false
		}
		if f.cached == nil {
			f.cached, f.cachedBase = f.store.openCached(*path, f.base), f.base
		}
		v.Cached, v.Base = f.cached, f.cachedBase
		v.Cached.Retain()
	}
	if v.Local = f.local; v.Local != nil {
		v.Local.Retain()
	}
	f.mu.Unlock()
	if v.Cached != nil {
		v.Fetch = f.host.Fetcher(v.Base.Resource)
	}
	return v, true
}

// Close ends the view.
func (v View) Close() {
	if v.Local != nil {
		v.Local.Release()
	}
	if v.Cached != nil {
		v.Cached.Close()
	}
}

// With runs use on the content. A download can fail because our own save has just replaced the
// version on the server; then use is run again on the new one.
func (f *File) With(ctx context.Context, use func(View) error) error {
	for {
		v, ok := f.view(nil)
		if !ok {
			f.host.WithPath(func(path string) { v = f.ViewAt(path) })
		}
		err := use(v)
		v.Close()
		if !Outdated(err) || !f.host.Outdated(ctx, func() bool { return !f.Shows(v) }) {
			return err
		}
	}
}

// Shows reports whether v is still the file's content.
func (f *File) Shows(v View) bool {
	defer f.lock()()
	return f.cached == v.Cached && f.local == v.Local
}

// ReadAt fills p, or as much of it as lies within the file.
func (v View) ReadAt(ctx context.Context, p []byte, off int64) (int, error) {
	if v.Local == nil {
		return v.Cached.ReadAt(ctx, p, off, v.Fetch)
	}
	// Taken first: a range that is filled meanwhile would have been read as zeros.
	missing := v.Local.Missing(ranges.Range{Start: off, End: off + int64(len(p))})
	n, err := v.Local.ReadAt(p, off)
	if err != nil && !errors.Is(err, io.EOF) {
		return 0, err
	}
	for _, r := range missing {
		if _, err := v.Cached.ReadAt(ctx, p[r.Start-off:r.End-off], r.Start, v.Fetch); err != nil {
			return 0, err
		}
	}
	return n, nil
}

// Data is the result of a read: bytes in the caller's buffer or, if File is set, in that file at
// the offset asked for, where they stay until Done is called.
type Data struct {
	Length int
	File   *os.File
	Done   func()
}

// Read is ReadAt, but lends the cache's file where that spares a large copy.
func (v View) Read(ctx context.Context, p []byte, off int64) (data Data, err error) {
	if length := min(int64(len(p)), v.Base.Size-off); v.Local == nil && length > lendAbove {
		data.Length = int(length)
		data.File, data.Done, err = v.Cached.Lend(ctx, off, length, v.Fetch)
		if !localTrouble(err) {
			return data, err
		}
	}
	data.Length, err = v.ReadAt(ctx, p, off)
	return data, err
}

// Fill gets a range of the server's version into the cache, if the local disk takes it: reads get by without.
func (v View) Fill(ctx context.Context, off, length int64, fetch cache.Fetcher) error {
	_, done, err := v.Cached.Lend(ctx, off, length, fetch)
	if err == nil {
		done()
	}
	if localTrouble(err) {
		return nil
	}
	return err
}

func localTrouble(err error) bool {
	_, local := errors.AsType[*os.PathError](err)
	return local
}

// Keep pins the content in the cache until Unkeep, whatever becomes of the name. It returns the view to fill.
func (f *File) Keep(path string) View {
	v := f.ViewAt(path)
	defer f.lock()()
	if f.unkeep = func() {}; v.Cached != nil {
		f.unkeep = v.Cached.Pin()
	}
	return v
}

// Kept reports whether Keep is in force.
func (f *File) Kept() bool {
	defer f.lock()()
	return f.unkeep != nil
}

// Unkeep undoes Keep for a file that is staying after all.
func (f *File) Unkeep() {
	f.mu.Lock()
	unkeep, base := f.unkeep, f.base
	f.unkeep = nil
	f.mu.Unlock()
	if unkeep != nil {
		unkeep()
		f.Rebase(base, false)
	}
}
