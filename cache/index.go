package cache

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/davfs/davfs/internal/base/boot"
	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/base/logfile"
	"github.com/davfs/davfs/internal/base/ranges"
)

// The index is a log of what the store's files hold. Each record stays true for as long as its file
// exists: bytes are recorded after they are written, a file gets a new number before it loses any,
// and no number is used twice. So whichever records a crash takes, the cache is emptier but not wrong.

const (
	indexName = "index-2"
	// slackRecords is how far the index may outgrow what is live before it is rewritten.
	slackRecords = 4096
	// manyRanges is the number from which a record is too long to write for each download.
	manyRanges = 16
)

type indexedFile struct {
	ID            uint64
	Path, Version davpath.Bytes
	Size          int64
	Present       ranges.Set
	// Durable means that the bytes were flushed. Others count only until the machine restarts.
	Durable bool `json:",omitempty"`
}

func (f indexedFile) valid() bool { return len(f.Present) > 0 && f.Present.Valid(f.Size) }

func indexHeader() string { return "davfs-cache " + boot.ID() }

func (c *Content) entry() indexedFile {
	return indexedFile{c.id, davpath.Bytes(c.path), davpath.Bytes(c.version), c.size, slices.Clone(c.present), c.durable}
}

// record puts the content's present state in the index. It is called with the store's lock.
func (c *Content) record() {
	if c.indexed && len(c.present) > 0 {
		c.store.index.Note(c.entry())
		c.store.flushSoon()
	}
}

// noteGrowth is told that bytes have become present. It is called with the store's lock.
func (c *Content) noteGrowth() {
	c.durable, c.grown = false, time.Now()
	if c.store.flushSoon(); len(c.present) < manyRanges {
		c.record()
	}
}

// renumber voids the records of a file that is about to lose bytes. It is called with the store's lock.
func (c *Content) renumber() {
	old := c.filename()
	c.id = c.store.newID()
	if os.Rename(old, c.filename()) != nil {
		_ = os.Remove(old)
	}
}

func (s *Store) loadIndex() error {
	s.index.Path = filepath.Join(s.dir, indexName)
	s.lastID = uint64(max(0, time.Now().UnixNano())) // beyond those in records that were lost
	data, _ := os.ReadFile(s.index.Path)             // without it, the cache is empty
	header, lines, _ := bytes.Cut(data, []byte("\n"))
	records, _ := logfile.Parse(lines, indexedFile.valid)
	sameBoot := string(header) == indexHeader()

	// For each file and each path, the last record counts.
	var latest []indexedFile
	ids, paths := map[uint64]bool{}, map[davpath.Bytes]bool{}
	for _, f := range slices.Backward(records) {
		s.lastID = max(s.lastID, f.ID)
		if mayBeTorn := !f.Durable && !sameBoot; mayBeTorn || ids[f.ID] {
			continue
		}
		if ids[f.ID] = true; !paths[f.Path] {
			latest, paths[f.Path] = append(latest, f), true
		}
	}
	keep := map[string]bool{indexName: true}
	for _, f := range slices.Backward(latest) {
		if c := s.restore(f); c != nil {
			keep[filepath.Base(c.filename())] = true
		}
	}
	files, err := os.ReadDir(s.dir)
	for _, file := range files {
		if !keep[file.Name()] {
			err = errors.Join(err, os.RemoveAll(filepath.Join(s.dir, file.Name())))
		}
	}
	s.indexErr = s.rewriteIndex() // on a full disk, the store works without one
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.makeRoom(); s.used > 0 {
		s.flushSoon()
	}
	return err
}

// restore returns nil if the record's file does not have its bytes.
func (s *Store) restore(f indexedFile) *Content {
	c := s.newContent(string(f.Version), f.Size)
	c.id, c.durable, c.onDisk = f.ID, f.Durable, true
	if info, err := os.Stat(c.filename()); err != nil || !info.Mode().IsRegular() || info.Size() < f.Present[len(f.Present)-1].End {
		return nil
	}
	s.place(c, string(f.Path))
	for _, r := range f.Present {
		c.markPresent(r)
	}
	return c
}

// contents returns those that the index is to have, most recently used first. It is called with mu.
func (s *Store) contents() (all []*Content) {
	seen := map[*Content]bool{}
	for element := s.lru.Front(); element != nil; element = element.Next() {
		g, _ := element.Value.(*segment)
		if c := g.content; !seen[c] && c.indexed && len(c.present) > 0 {
			all, seen[c] = append(all, c), true
		}
	}
	return all
}

// rewriteIndex leaves one record for each file, in the order of use.
func (s *Store) rewriteIndex() error {
	var records []indexedFile
	s.mu.Lock()
	s.index.Mark()
	for _, c := range slices.Backward(s.contents()) {
		records = append(records, c.entry())
	}
	s.mu.Unlock()
	return s.index.Rewrite(indexHeader(), records)
}

// Close records what the store holds, for the next OpenStore. Every Content must be closed.
func (s *Store) Close() error {
	s.tasks.Wait()
	s.mu.Lock()
	s.closed = true
	if s.flushTimer != nil {
		s.flushTimer.Stop()
	}
	s.mu.Unlock()
	s.flushContent(time.Now(), time.After(flushBudget))
	s.rewriting.Lock()
	defer s.rewriting.Unlock()
	err := s.rewriteIndex()
	_ = s.index.Close() // there may be none
	if err != nil {
		return fmt.Errorf("content cache: %w", err)
	}
	return nil
}
