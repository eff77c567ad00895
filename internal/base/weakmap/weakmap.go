// Package weakmap is a map that does not keep its values alive.
package weakmap

import (
	"maps"
	"runtime"
	"sync"
	"weak"
)

// Map is ready for use as its zero value. It has a lock of its own, since the collector's cleanups
// use it. They also keep it alive, so allocate it apart from anything that leads to its values.
type Map[K comparable, V any] struct {
	mu     sync.Mutex
	values map[K]weak.Pointer[V]
	peak   int
}

// Get returns nil if the key has no value, or that has been collected.
func (m *Map[K, V]) Get(key K) *V {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.values[key].Value()
}

// Set gives a key its value, for as long as something else keeps that alive.
func (m *Map[K, V]) Set(key K, p *V) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.values == nil {
		m.values = map[K]weak.Pointer[V]{}
	}
	if m.values[key].Value() != p {
		m.values[key] = weak.Make(p)
		m.peak = max(m.peak, len(m.values))
		runtime.AddCleanup(p, m.dropIfDead, key)
	}
}

// Remove forgets a key.
func (m *Map[K, V]) Remove(key K) {
	m.mu.Lock()
	defer m.mu.Unlock()
	delete(m.values, key)
}

func (m *Map[K, V]) dropIfDead(key K) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.values[key].Value() == nil {
		delete(m.values, key)
	}
	// A map never gives back its room.
	if len(m.values) < m.peak/4 {
		m.values, m.peak = maps.Collect(maps.All(m.values)), len(m.values)
	}
}

// Live returns the values that have not been collected.
func (m *Map[K, V]) Live() []*V {
	m.mu.Lock()
	defer m.mu.Unlock()
	var found []*V
	for pointer := range maps.Values(m.values) {
		if p := pointer.Value(); p != nil {
			found = append(found, p)
		}
	}
	return found
}
