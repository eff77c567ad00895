package cache

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/davfs/davfs/internal/fs/boot"
	"github.com/davfs/davfs/internal/fs/davpath"
	"github.com/davfs/davfs/internal/fs/ranges"
)

const (
	indexName = "index-1.json"
	// flushBudget bounds the time that Close spends making content outlast a reboot.
	flushBudget = 250 * time.Millisecond
)

// index says what the store's files hold. It exists only while the store is closed, so after a
// crash the cache starts empty rather than wrong.
type index struct {
	Boot  string
	Files []indexedFile // most recently used first
}

type indexedFile struct {
	ID            uint64
	Path, Version davpath.Bytes
	Size          int64
	Present       ranges.Set
	Durable       bool
}

func (s *Store) loadIndex() error {
	var saved index
	name := filepath.Join(s.dir, indexName)
	if data, err := os.ReadFile(name); err != nil || json.Unmarshal(data, &saved) != nil {
		saved = index{}
	}
	if err := os.Remove(name); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	keep := map[string]bool{}
	sameBoot := saved.Boot == boot.ID()
	for i := len(saved.Files) - 1; i >= 0; i-- {
		f := saved.Files[i]
		if mayBeTorn := !f.Durable && !sameBoot; mayBeTorn || len(f.Present) == 0 || !f.Present.Valid(f.Size) {
			continue
		}
		c := s.newContent(string(f.Version), f.Size)
		c.id, c.durable, c.onDisk = f.ID, f.Durable, true
		s.lastID = max(s.lastID, f.ID)
		if info, err := os.Stat(c.filename()); err != nil || info.Size() < f.Present[len(f.Present)-1].End {
			continue
		}
		for _, r := range f.Present {
			c.markPresent(r)
		}
		s.place(c, string(f.Path))
		keep[filepath.Base(c.filename())] = true
	}
	files, err := os.ReadDir(s.dir)
	for _, file := range files {
		if !keep[file.Name()] {
			err = errors.Join(err, os.Remove(filepath.Join(s.dir, file.Name())))
		}
	}
	s.makeRoom()
	return err
}

// Close records what the store holds, for the next OpenStore. Every Content must be closed.
func (s *Store) Close() error {
	s.tasks.Wait()
	s.mu.Lock()
	defer s.mu.Unlock()
	saved := index{Boot: boot.ID()}
	seen := map[*Content]bool{}
	deadline := time.Now().Add(flushBudget)
	for element := s.lru.Front(); element != nil; element = element.Next() {
		g, _ := element.Value.(*segment)
		c := g.content
		if seen[c] || !c.indexed {
			continue
		}
		seen[c] = true
		if !c.durable && time.Now().Before(deadline) {
			c.durable = c.flush(deadline)
		}
		saved.Files = append(saved.Files, indexedFile{c.id, davpath.Bytes(c.path), davpath.Bytes(c.version), c.size, c.present, c.durable})
	}
	data, err := json.Marshal(saved)
	if err == nil {
		err = os.WriteFile(filepath.Join(s.dir, indexName), data, 0o600)
	}
	if err != nil {
		return fmt.Errorf("content cache: %w", err)
	}
	return nil
}

// flush reports whether the content reached the disk by the deadline.
func (c *Content) flush(deadline time.Time) bool {
	file, err := os.Open(c.filename())
	if err != nil {
		return false
	}
	flushed := make(chan bool, 1)
	go func() {
		defer file.Close()
		flushed <- file.Sync() == nil
	}()
	select {
	case ok := <-flushed:
		return ok
	case <-time.After(time.Until(deadline)):
		return false
	}
}
