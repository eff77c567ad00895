package vfs

import (
	"encoding/binary"

	"github.com/cespare/xxhash/v2"
)

// The tree holds its dentries weakly. One lives for as long as the kernel, a descriptor, a journal
// entry or a name below it needs it, so there is no count to get wrong and nothing to evict.

// maxRecent is how many dentries are kept though the kernel has forgotten them.
const maxRecent = 16384

// recentDentries keeps what was lately saved or renamed, so that inode numbers and times stay the same.
type recentDentries struct {
	ring [maxRecent]*dentry
	next int
}

func (r *recentDentries) add(d *dentry) { r.ring[r.next], r.next = d, (r.next+1)%maxRecent }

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
func (t *tree) inodeFor(dir *Node, name string) uint64 {
	for {
		ino := UsualInode(dir.dentry.ino, name)
		if t.settings.Inode32 {
			ino = max(2, ino>>32)
		}
		if t.displaced.Get(ino) == nil {
			return ino
		}
		name += string(binary.AppendUvarint(nil, t.newID()))
	}
}

// UsualInode is the number of a name in the folder with that number, unless another file has it.
func UsualInode(dir uint64, name string) uint64 {
	var digest xxhash.Digest
	digest.ResetWithSeed(dir)
	_, _ = digest.WriteString(name)
	return max(2, digest.Sum64()>>1)
}
