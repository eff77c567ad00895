// Package savetimes remembers the time that a file showed when this machine saved it. The server
// has only the second in which it arrived, and a time that changed at the next mount would have
// backups read the file again. Forgetting one costs no more than that.
package savetimes

import (
	"bytes"
	"encoding/binary"
	"os"
	"sync"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/disk"
)

const (
	magic = "davfs-save-times 1\n"
	// generation is how many times are kept before the older half is dropped.
	generation = 100_000
)

// Table is keyed by name and version, so it need not follow a folder's rename. It is safe for concurrent use.
type Table struct {
	file string

	mu           sync.Mutex
	newer, older map[uint64]int64
	changed      bool
}

// Open starts empty if the file cannot be read.
func Open(file string) *Table {
	t := &Table{file: file, newer: map[uint64]int64{}}
	data, _ := os.ReadFile(file)
	if data, ok := bytes.CutPrefix(data, []byte(magic)); ok {
		for ; len(data) >= 16; data = data[16:] {
			t.put(binary.BigEndian.Uint64(data), int64(binary.BigEndian.Uint64(data[8:]))) //nolint:gosec // it was stored so
		}
	}
	return t
}

func key(name string, version davclient.Resource) uint64 {
	var digest xxhash.Digest
	digest.ResetWithSeed(uint64(version.Size) ^ uint64(version.ModTime.Unix())<<24) //nolint:gosec // any bits will do
	_, _ = digest.WriteString(name)
	_, _ = digest.WriteString(version.ETag)
	return digest.Sum64()
}

func (t *Table) put(key uint64, nanoseconds int64) {
	if len(t.newer) >= generation {
		t.newer, t.older = map[uint64]int64{}, t.newer
	}
	t.newer[key] = nanoseconds
}

// Set records the time that a version shows.
func (t *Table) Set(name string, version davclient.Resource, shown time.Time) {
	if !time.Unix(0, shown.UnixNano()).Equal(shown) {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.put(key(name, version), shown.UnixNano())
	t.changed = true
}

// Get returns what Set was told of that version.
func (t *Table) Get(name string, version davclient.Resource) (time.Time, bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	k := key(name, version)
	nanoseconds, ok := t.newer[k]
	if !ok {
		nanoseconds, ok = t.older[k]
	}
	return time.Unix(0, nanoseconds), ok
}

// Close stores the table.
func (t *Table) Close() {
	t.mu.Lock()
	defer t.mu.Unlock()
	if !t.changed {
		return
	}
	data := []byte(magic)
	for _, times := range []map[uint64]int64{t.older, t.newer} {
		for key, nanoseconds := range times {
			data = binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(data, key), uint64(nanoseconds)) //nolint:gosec // Open turns it back
		}
	}
	_ = disk.Replace(t.file, data)
}
