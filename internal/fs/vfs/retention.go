package vfs

import (
	"encoding/binary"
	"maps"
	"runtime"
	"sync"
	"weak"

	"github.com/cespare/xxhash/v2"
)

// The tree holds its places weakly. One lives for as long as the kernel, a descriptor, a journal
// entry or a place below it needs it, so there is no count to get wrong and nothing to evict.

// weakMap has a lock of its own, and no path to its places, since the collector's cleanups use it.
type weakMap[K comparable] struct {
	mu     sync.Mutex
	places map[K]weak.Pointer[place]
	peak   int
}

func (m *weakMap[K]) get(key K) *place {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.places[key].Value()
}

func (m *weakMap[K]) set(key K, p *place) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.places == nil {
		m.places = map[K]weak.Pointer[place]{}
	}
	if m.places[key].Value() != p {
		m.places[key] = weak.Make(p)
		m.peak = max(m.peak, len(m.places))
		runtime.AddCleanup(p, m.dropIfDead, key)
	}
}

func (m *weakMap[K]) remove(key K) {
	m.mu.Lock()
	defer m.mu.Unlock()
	delete(m.places, key)
}

func (m *weakMap[K]) dropIfDead(key K) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.places[key].Value() == nil {
		delete(m.places, key)
	}
	// A map never gives back its room.
	if len(m.places) < m.peak/4 {
		m.places, m.peak = maps.Collect(maps.All(m.places)), len(m.places)
	}
}

func (m *weakMap[K]) live() []*place {
	m.mu.Lock()
	defer m.mu.Unlock()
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
// times stay the same and listings stay reachable.
type recentPlaces struct {
	ring [maxRecent]*place
	next int
}

func (r *recentPlaces) add(p *place) { r.ring[r.next], r.next = p, (r.next+1)%maxRecent }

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
