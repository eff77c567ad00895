package simdisk

import (
	"bytes"
	"math/rand/v2"

	"github.com/davfs/davfs/internal/base/disk"
)

// inode is a file's flushed content and the changes since, or a folder.
type inode struct {
	folder  bool
	flushed []byte
	changes []change
	size    int64
}

// change is bytes that were written, and the file's length afterwards.
type change struct {
	off, size int64
	data      []byte
}

func (n *inode) change(off int64, data []byte, size int64) {
	n.changes, n.size = append(n.changes, change{off, size, bytes.Clone(data)}), size
}

func (n *inode) flush() {
	for _, c := range n.changes {
		n.flushed = append(n.flushed, make([]byte, max(0, c.size-int64(len(n.flushed))))...)[:c.size]
		copy(n.flushed[min(c.off, c.size):], c.data)
	}
	n.changes = nil
}

// drop loses the changes, but for the length.
func (n *inode) drop() { n.flushed, n.changes = resized(n.flushed, n.size), nil }

func (n *inode) afterCut(chance *rand.Rand) []byte {
	odds := drawOdds(chance)
	return n.content(func() int {
		if odds.survives() {
			return len(n.changes)
		}
		if odds.survives() {
			return chance.IntN(len(n.changes) + 1)
		}
		return 0
	})
}

// content asks, for the length and for each sector, how many of the changes have reached it.
func (n *inode) content(reached func() int) []byte {
	size := int64(len(n.flushed))
	if count := reached(); count > 0 {
		size = n.changes[count-1].size
	}
	data := resized(n.flushed, size)
	for start := int64(0); start < size; start += disk.Sector {
		end := min(size, start+disk.Sector)
		for _, c := range n.changes[:reached()] {
			if from, to := max(start, c.off), min(end, c.off+int64(len(c.data))); from < to {
				copy(data[from:to], c.data[from-c.off:])
			}
		}
	}
	return data
}

func resized(data []byte, size int64) []byte {
	out := make([]byte, size)
	copy(out, data)
	return out
}

// odds is how likely each of a set of changes is to survive. All and none are common on real disks.
type odds struct {
	chance *rand.Rand
	halves int
}

func drawOdds(chance *rand.Rand) odds {
	if chance == nil {
		return odds{}
	}
	return odds{chance, chance.IntN(3)}
}

func (o odds) survives() bool { return o.halves > 0 && o.chance.IntN(2) < o.halves }
