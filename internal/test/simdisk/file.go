package simdisk

import (
	"errors"
	"io"
	"os"

	"github.com/davfs/davfs/internal/base/disk"
)

// file is a real file whose changes are remembered in its inode.
type file struct {
	disk.File
	disk  *Disk
	name  string
	inode *inode
}

func (f *file) WriteAt(p []byte, off int64) (int, error) {
	return f.write(p, func(p []byte) (int64, error) {
		_, err := f.File.WriteAt(p, off)
		return off, err
	})
}

func (f *file) Write(p []byte) (int, error) {
	return f.write(p, func(p []byte) (int64, error) {
		_, err := f.File.Write(p)
		end, seekErr := f.Seek(0, io.SeekCurrent)
		return end - int64(len(p)), errors.Join(err, seekErr)
	})
}

func (f *file) write(p []byte, act func([]byte) (off int64, err error)) (n int, err error) {
	store := func(p []byte) error {
		off, err := act(p)
		if err == nil && len(p) > 0 {
			n = len(p)
			f.inode.change(off, p, max(f.inode.size, off+int64(n)))
		}
		return err
	}
	err = f.disk.step(Write, f.name, func() error { return store(p) }, func() { _ = store(p[:len(p)/2]) })
	return n, err
}

func (f *file) Truncate(size int64) error {
	return f.disk.step(Truncate, f.name, func() error {
		err := f.File.Truncate(size)
		if err == nil {
			f.inode.change(size, make([]byte, max(0, f.inode.size-size)), size)
		}
		return err
	}, nil)
}

func (f *file) Zero(off, length int64) error {
	_, err := f.WriteAt(make([]byte, length), off)
	return err
}

func (f *file) Sync() error {
	return f.disk.step(Flush, f.name, func() error {
		if _, err := f.Stat(); err != nil {
			return err
		}
		f.inode.flush()
		return nil
	}, func() {
		f.inode.drop()
		if f.disk.names[f.name] == f.inode {
			_ = os.WriteFile(f.name, f.inode.flushed, 0o600)
		}
	})
}

type replacement struct {
	*file
	target string
}

func (r *replacement) Commit() error {
	if err := r.Sync(); err != nil {
		return err
	}
	return r.disk.step(Rename, r.target, func() error {
		err := r.disk.rename(naming{r.target, r.name, r.inode}, func() error { return os.Rename(r.name, r.target) })
		if err == nil {
			r.name = r.target
		}
		return err
	}, nil)
}

func (r *replacement) Close() error {
	if r.name == r.target {
		return r.file.Close()
	}
	return errors.Join(r.file.Close(), r.disk.Remove(r.name))
}
