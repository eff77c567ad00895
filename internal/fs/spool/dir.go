// Package spool keeps content that the server does not have yet, in local files that last as long as
// there is a reference to them.
package spool

import (
	"os"
	"strconv"

	"github.com/davfs/davfs/internal/base/disk"
	"github.com/davfs/davfs/internal/base/ranges"
)

// Dir is a folder of blobs, each named by an id that its owner chooses.
type Dir struct {
	Path string
	Disk disk.Disk
	// Removing is told of a blob that has lost its last reference, before the file goes.
	Removing func(id uint64)
}

// Create starts a draft whose first inherited bytes are missing. If after is not nil, the draft
// takes that blob's place. The caller holds one reference.
func (d *Dir) Create(id uint64, inherited int64, after *Blob) (*Blob, error) {
	b := &Blob{dir: d, id: id, lineage: id}
	if after != nil {
		b.lineage = after.lineage
	}
	file, err := d.Disk.Open(b.Filename(), os.O_CREATE|os.O_EXCL)
	if err != nil {
		return nil, err
	}
	b.file.Store(&file)
	b.refs.Store(1)
	if inherited > 0 {
		if err := b.Truncate(inherited); err != nil {
			b.Release()
			return nil, err
		}
		b.missing.Add(ranges.Range{End: inherited})
	}
	return b, nil
}

// Sealed returns a blob that an earlier process left. It has no reference yet.
func (d *Dir) Sealed(id, lineage uint64, size int64, missing ranges.Set, flushed bool) *Blob {
	b := &Blob{dir: d, id: id, lineage: lineage, missing: missing}
	b.size.Store(size)
	b.flushed.Store(flushed)
	return b
}

// Sizes returns the length of each content file, by id.
func (d *Dir) Sizes() (map[uint64]int64, error) {
	files, err := os.ReadDir(d.Path)
	if err != nil {
		return nil, err
	}
	sizes := map[uint64]int64{}
	for _, file := range files {
		id, err := strconv.ParseUint(file.Name(), 10, 63)
		if err != nil {
			continue
		}
		info, err := file.Info()
		if err != nil {
			return nil, err
		}
		sizes[id] = info.Size()
	}
	return sizes, nil
}
