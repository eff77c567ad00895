package listingdb

import (
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"runtime/debug"
	"time"

	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
)

var (
	errDamaged = errors.New("the file is damaged")
	errForeign = errors.New("the file belongs to another URL or user")
	errEnded   = errors.New("the listings are closed")
)

// file is the bbolt file. It is started afresh whenever it turns out to be unusable.
type file struct {
	name, identity string
	logger         *slog.Logger

	bolt   *bolt.DB
	handle *os.File
	// used is the cost of the folders that are not in counted. If that is nil, it must be added up.
	used    int64
	counted *keptSet
	// failing keeps the log from repeating itself.
	failing bool
	ended   bool
}

func (f *file) read(do func(*batch) error) error {
	return f.use(func() error {
		return f.bolt.View(func(tx *bolt.Tx) error { return do(newBatch(tx)) })
	})
}

// update commits what do has changed, if anything.
func (f *file) update(kept *keptSet, do func(*batch) error) error {
	// People delete caches, and what is written after that must not go to a file without a name.
	if _, err := os.Stat(f.name); errors.Is(err, fs.ErrNotExist) {
		f.close()
	}
	return f.use(func() error {
		tx, err := f.bolt.Begin(true)
		if err != nil {
			return err
		}
		defer tx.Rollback() //nolint:errcheck // it fails only after a commit
		b := newBatch(tx)
		if b.kept, b.used = kept, f.used; f.counted != kept {
			err = b.count()
		}
		if err == nil {
			err = do(b)
		}
		if err == nil && b.changed {
			err = tx.Commit()
		}
		if err == nil {
			f.used, f.counted = b.used, kept
		}
		return err
	})
}

// use runs do on the open file and, if that is unusable, once more on a new one.
func (f *file) use(do func() error) error {
	if f.ended {
		return errEnded
	}
	err := f.try(do)
	if err != nil && !diskFull(err) && !errors.Is(err, bolterrors.ErrTimeout) && f.discard() {
		f.logger.Info("the stored listings are discarded", "file", f.name, "cause", err)
		err = f.try(do)
	}
	if err != nil && !f.failing {
		f.logger.Info("cannot store listings for use without the server", "file", f.name, "cause", err)
	}
	f.failing = err != nil
	return err
}

// try turns bbolt's ways of meeting a damaged page, a panic or a fault in its mapping, into an error.
func (f *file) try(do func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			// bbolt may have left a lock held, for which its Close would wait. Truncating frees the mapped blocks.
			_, _ = f.handle.Truncate(0), f.handle.Close()
			f.bolt, err = nil, fmt.Errorf("%w: %v", errDamaged, cause)
		}
	}()
	if f.bolt == nil {
		if err := f.open(); err != nil {
			f.close()
			return err
		}
	}
	return do()
}

func (f *file) open() (err error) {
	if err := os.MkdirAll(filepath.Dir(f.name), 0o700); err != nil {
		return err
	}
	f.bolt, err = bolt.Open(f.name, 0o600, &bolt.Options{
		Timeout: time.Millisecond, FreelistType: bolt.FreelistMapType, NoStatistics: true,
		OpenFile: func(name string, flag int, mode os.FileMode) (_ *os.File, err error) {
			f.handle, err = os.OpenFile(name, flag, mode)
			return f.handle, err
		},
	})
	if err != nil {
		return err
	}
	f.bolt.AllocSize = 1 << 20
	var fresh bool
	err = f.bolt.View(func(tx *bolt.Tx) error {
		about := tx.Bucket([]byte(aboutBucket))
		if fresh = about == nil; !fresh && string(about.Get([]byte(identityKey))) != f.identity {
			return errForeign
		}
		return nil
	})
	if err != nil || !fresh {
		return err
	}
	return f.bolt.Update(func(tx *bolt.Tx) error {
		for _, name := range []string{aboutBucket, listingsBucket, namesBucket, usesBucket} {
			if _, err := tx.CreateBucket([]byte(name)); err != nil {
				return err
			}
		}
		return tx.Bucket([]byte(aboutBucket)).Put([]byte(identityKey), []byte(f.identity))
	})
}

func (f *file) close() {
	if f.bolt != nil {
		_ = f.bolt.Close()
	}
	f.bolt, f.used, f.counted = nil, 0, nil
}

// discard removes the file, and reports whether there was one.
func (f *file) discard() bool {
	f.close()
	return !f.ended && os.Remove(f.name) == nil
}
