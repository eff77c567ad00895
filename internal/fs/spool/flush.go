package spool

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"

	"golang.org/x/sync/errgroup"
)

// parallelFlushes lets the filesystem commit several files at once.
const parallelFlushes = 8

// ErrTorn means that a blob's flush has failed. The kernel may have dropped what it could not write,
// so its bytes cannot be trusted, whatever a second flush says.
var ErrTorn = errors.New("the local disk failed to store it")

// Flushed reports whether the blob will outlast a power cut.
func (b *Blob) Flushed() bool { return b.flushed.Load() }

// Torn reports whether the blob has met ErrTorn.
func (b *Blob) Torn() bool { return b.torn.Load() }

// Flush makes blobs that are no longer written outlast a power cut: first their bytes, then their names.
func (d *Dir) Flush(blobs ...*Blob) error {
	var group errgroup.Group
	group.SetLimit(parallelFlushes)
	synced := make([]bool, len(blobs))
	for i, b := range blobs {
		group.Go(func() error {
			err := b.sync()
			if synced[i] = err == nil; errors.Is(err, fs.ErrNotExist) && b.refs.Load() == 0 {
				return nil
			}
			return err
		})
	}
	err, folderErr := group.Wait(), d.Disk.Flush(d.Path)
	for i, b := range blobs {
		if synced[i] && folderErr == nil {
			b.flushed.Store(true)
		}
	}
	return cmp.Or(err, folderErr)
}

func (b *Blob) sync() error {
	b.syncing.Lock()
	defer b.syncing.Unlock()
	if b.Torn() {
		return ErrTorn
	}
	file, err := b.dir.Disk.Open(b.Filename(), 0)
	if err != nil {
		return err
	}
	defer file.Close()
	if err = file.Sync(); err != nil && !b.Flushed() {
		b.torn.Store(true)
		return fmt.Errorf("%w: %s", ErrTorn, err.Error()) // without the errno, as making room would not help
	}
	return err
}
