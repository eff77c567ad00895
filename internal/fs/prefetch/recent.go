package prefetch

// recent is a map that forgets the keys that have not been written for longest. The zero value is empty.
type recent[K comparable, V any] struct{ young, old map[K]*V }

// get returns the zero value for a key that it does not have.
func (m *recent[K, V]) get(key K) (value V) {
	if v := m.young[key]; v != nil {
		return *v
	}
	if v := m.old[key]; v != nil {
		return *v
	}
	return value
}

// at returns the key's value, to be written.
func (m *recent[K, V]) at(key K) *V {
	v := m.young[key]
	if v != nil {
		return v
	}
	if v = m.old[key]; v == nil {
		v = new(V)
	}
	if m.young == nil || len(m.young) >= remembered {
		m.old, m.young = m.young, map[K]*V{}
	}
	m.young[key] = v
	return v
}
