package weakmap

import (
	"runtime"
	"slices"
	"testing"
	"time"
)

func TestOnlyWhatIsKeptElsewhereStays(t *testing.T) {
	m, kept := &Map[int, string]{}, new("kept")
	m.Set(0, kept)
	for key := 1; key < 100; key++ {
		m.Set(key, new("dropped"))
	}
	keys := func() int {
		m.mu.Lock()
		defer m.mu.Unlock()
		return len(m.values)
	}
	for deadline := time.Now().Add(time.Minute); keys() > 1; runtime.GC() {
		if time.Now().After(deadline) {
			t.Fatalf("%d keys are left", keys())
		}
	}
	if live := m.Live(); m.Get(0) != kept || m.Get(1) != nil || !slices.Equal(live, []*string{kept}) {
		t.Errorf("the map has %v, want only %v", live, kept)
	}
}
