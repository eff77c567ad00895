package vfs

import (
	"encoding/binary"

	"github.com/cespare/xxhash/v2"
)

// The tree holds its places weakly. One lives for as long as the kernel, a descriptor, a journal
// entry or a place below it needs it, so there is no count to get wrong and nothing to evict.

// maxRecent is how many places are kept though the kernel has forgotten them.
const maxRecent = 16384

// recentPlaces keeps what was lately saved or renamed, so that inode numbers and times stay the same.
type recentPlaces struct {
	ring [maxRecent]*place
	next int
}

func (r *recentPlaces) add(p *place) { r.ring[r.next], r.next = p, (r.next+1)%maxRecent }

// unboundFolders keeps the folders that were listed ahead, and so their listings, until the kernel has them.
type unboundFolders map[*Node]struct{}

func (u unboundFolders) add(dir *Node) {
	if len(u) >= maxRecent {
		clear(u) // so many are wrong guesses
	}
	if dir.kernel == nil {
		u[dir] = struct{}{}
	}
}

// inodeFor derives a number from the name, so that it is the same in every mount, unless a file
// that once had the name still has the number.
func (fs *FS) inodeFor(dir *Node, name string) uint64 {
	for {
		ino := usualInode(dir.place.ino, name)
		if fs.opts.Inode32 {
			ino = max(2, ino>>32)
		}
		if fs.displaced.Get(ino) == nil {
			return ino
		}
		name += string(binary.AppendUvarint(nil, fs.journal.NewFile()))
	}
}

func usualInode(dir uint64, name string) uint64 {
	var digest xxhash.Digest
	digest.ResetWithSeed(dir)
	_, _ = digest.WriteString(name)
	return max(2, digest.Sum64()>>1)
}
