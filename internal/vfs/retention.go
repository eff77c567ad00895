package vfs

import (
	"encoding/binary"
	"maps"
	"weak"

	"github.com/cespare/xxhash/v2"
)

// The tree holds its places weakly. One lives for as long as the kernel, a descriptor, a journal
// entry or a place below it needs it, so there is no count to get wrong and nothing to evict.

type weakMap[K comparable] struct {
	places  map[K]weak.Pointer[place]
	sweepAt int
}

func (m *weakMap[K]) get(key K) *place { return m.places[key].Value() }

func (m *weakMap[K]) set(key K, p *place) {
	if len(m.places) >= m.sweepAt {
		live := make(map[K]weak.Pointer[place])
		for key, pointer := range m.places {
			if pointer.Value() != nil {
				live[key] = pointer
			}
		}
		m.places, m.sweepAt = live, 4*len(live)+64
	}
	m.places[key] = weak.Make(p)
}

func (m *weakMap[K]) remove(key K) { delete(m.places, key) }

func (m *weakMap[K]) live() []*place {
	var found []*place
	for pointer := range maps.Values(m.places) {
		if p := pointer.Value(); p != nil {
			found = append(found, p)
		}
	}
	return found
}

// maxRecent is how many places are kept though the kernel has forgotten them.
const maxRecent = 16384

// recentPlaces keeps what was lately saved, renamed or listed ahead, so that inode numbers and
// times hold still and listings stay reachable.
type recentPlaces struct {
	ring []*place
	next int
}

func (r *recentPlaces) add(p *place) {
	if len(r.ring) < maxRecent {
		r.ring = append(r.ring, p)
		return
	}
	r.ring[r.next] = p
	r.next = (r.next + 1) % maxRecent
}

// inodeFor derives a number from the name, so that it is the same in every mount, unless a file
// that once had the name still has the number.
func (fs *FS) inodeFor(dir *Node, name string) uint64 {
	var digest xxhash.Digest
	digest.ResetWithSeed(dir.place.ino)
	_, _ = digest.WriteString(name)
	for {
		if ino := max(2, digest.Sum64()>>1); fs.displaced.get(ino) == nil {
			return ino
		}
		_, _ = digest.Write(binary.AppendUvarint(nil, fs.journal.NewFile()))
	}
}
