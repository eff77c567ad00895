package cache

import (
	"cmp"
	"os"
	"slices"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// flushInterval is how long content is left alone before it is made to outlast a power cut.
	// What is still being downloaded would only be slowed.
	flushInterval = 10 * time.Second
	// flushBudget bounds the time that Close spends on that.
	flushBudget = time.Second
	// manyFiles is the number from which flushing their whole filesystem is quicker than flushing each.
	manyFiles = 64
)

// flushSoon is called with mu.
func (s *Store) flushSoon() {
	if s.flushTimer == nil && !s.closed {
		s.flushTimer = time.AfterFunc(flushInterval, func() { s.flush(time.Now().Add(-flushInterval / 2)) })
	}
}

// Flush makes what the store has now outlast a power cut, which would otherwise take some seconds.
func (s *Store) Flush() error {
	s.flushContent(time.Now(), nil)
	_ = os.MkdirAll(s.dir, 0o700) // people delete caches
	return s.flushIndex()
}

// flush makes content that has not grown since a time, and the index, outlast a power cut.
func (s *Store) flush(quietSince time.Time) {
	s.flushContent(quietSince, nil)
	flushed := s.flushIndex() == nil // failing that, the cache is emptier after a power cut

	s.mu.Lock()
	defer s.mu.Unlock()
	s.flushTimer = nil
	again := s.index.Dirty() && flushed
	for _, c := range s.byPath {
		again = again || !c.durable && c.grown.After(quietSince)
	}
	if again {
		s.flushSoon()
	}
}

// flushIndex first rewrites an index that is too long, has failed or has been deleted.
func (s *Store) flushIndex() error {
	s.rewriting.Lock()
	defer s.rewriting.Unlock()
	s.mu.Lock()
	closed, live := s.closed, len(s.byPath)
	s.mu.Unlock()
	_, missing := os.Stat(s.index.Path)
	if closed {
		return nil
	}
	if s.indexErr != nil || missing != nil || s.index.NeedsRewrite(slackRecords+2*live) {
		s.indexErr = s.rewriteIndex()
	}
	return cmp.Or(s.indexErr, s.index.Flush())
}

// flushContent marks what it has flushed as durable, unless giveUp comes first.
func (s *Store) flushContent(quietSince time.Time, giveUp <-chan time.Time) {
	var names []string
	s.mu.Lock()
	began := time.Now()
	due := slices.DeleteFunc(s.contents(), func(c *Content) bool { return c.durable || c.grown.After(quietSince) })
	for _, c := range due {
		names = append(names, c.filename())
	}
	s.mu.Unlock()

	flushed := make(chan bool, len(due))
	go func() {
		all := len(names) >= manyFiles && syncFile(s.dir, func(dir *os.File) error { return unix.Syncfs(int(dir.Fd())) }) == nil
		for _, name := range names {
			flushed <- all || syncFile(name, (*os.File).Sync) == nil
		}
	}()
	for _, c := range due {
		select {
		case ok := <-flushed:
			s.mu.Lock()
			if ok && c.grown.Before(began) {
				c.durable = true
				c.record()
			}
			s.mu.Unlock()
		case <-giveUp:
			return
		}
	}
}

func syncFile(name string, sync func(*os.File) error) error {
	file, err := os.Open(name)
	if err != nil {
		return err
	}
	defer file.Close()
	return sync(file)
}
