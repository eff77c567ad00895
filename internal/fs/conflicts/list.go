// Package conflicts remembers each conflict until it is settled, and which versions of it a user
// may be taken to know. Settling itself is an ordinary rename or removal, made by that user.
package conflicts

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/base/disk"
	"github.com/davfs/davfs/internal/base/report"
	"github.com/davfs/davfs/internal/fs/journal"
)

// lookLimit bounds how long a save that has become a conflict waits for the note of both versions.
const lookLimit = 5 * time.Second

// Server tells what is on the server now.
type Server interface {
	Stat(ctx context.Context, path string) (davclient.Resource, error)
}

// List is the open conflicts of one URL and user. Their mounts share it.
type List struct {
	store  store
	server Server
	logger *slog.Logger

	mu sync.Mutex // guards the rest, and is held from reading a record to writing it
	// unwritten are those that the local disk had no room for.
	unwritten map[string]record
	// away are the copies that this mount has removed or renamed. An editor may be about to put them back.
	away map[string]bool
}

// New returns the list in a folder, which is made with the first conflict.
func New(d disk.Disk, dir string, server Server, logger *slog.Logger) *List {
	return &List{store: store{d, dir}, server: server, logger: logger, unwritten: map[string]record{}, away: map[string]bool{}}
}

// Follow takes in how a change has ended.
func (l *List) Follow(o journal.Outcome) {
	if o.Err != nil && o.ConflictOf == "" {
		return
	}
	if o.ConflictOf != "" && o.Op != journal.Remove {
		l.add(o.ConflictOf, o.Path, cmp.Or(o.Members...))
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.away, o.Path)
	switch {
	case o.Op == journal.Remove:
		l.noteAway(o.Path)
	case o.Op == journal.Move && o.Dir:
		l.noteAway(o.From)
		l.moveFolder(o.From, o.Path)
	case o.Op == journal.Move:
		l.noteAway(o.From)
	}
}

func (l *List) add(path, copyPath string, member uint32) {
	ctx, cancel := context.WithTimeout(context.Background(), lookLimit)
	defer cancel()
	met, _ := l.versions(ctx, path, copyPath) // one that stays unknown must be looked at before it is dropped
	l.mu.Lock()
	defer l.mu.Unlock()
	r, err := l.get(copyPath)
	if err != nil {
		r = record{Path: davpath.Bytes(path), Copy: davpath.Bytes(copyPath), Time: time.Now(), Member: member, Met: met}
	}
	r.Met.Mine = met.Mine // a file that is still open goes on saving to its copy
	l.put(r)
}

func (l *List) versions(ctx context.Context, path, copyPath string) (v Versions, err error) {
	var mineErr error
	var both sync.WaitGroup
	both.Go(func() { v.Mine, mineErr = l.version(ctx, copyPath) })
	v.Theirs, err = l.version(ctx, path)
	both.Wait()
	return v, errors.Join(err, mineErr)
}

// These stand for what has no version.
const (
	absent  davpath.Bytes = "absent"
	aFolder davpath.Bytes = "folder"
)

func (l *List) version(ctx context.Context, path string) (davpath.Bytes, error) {
	switch res, err := l.server.Stat(ctx, path); {
	case errors.Is(err, davclient.ErrNotFound):
		return absent, nil
	case err != nil:
		return "", err
	case res.Dir:
		return aFolder, nil
	default:
		return davpath.Bytes(fmt.Sprintf("%d/%s", res.Size, res.Version())), nil
	}
}

// The methods from here to moveFolder are called with mu.

func (l *List) get(copyPath string) (record, error) {
	if r, ok := l.unwritten[copyPath]; ok {
		return r, nil
	}
	return l.store.get(copyPath)
}

func (l *List) put(r record) {
	delete(l.unwritten, string(r.Copy))
	if err := l.store.put(r); err != nil {
		l.unwritten[string(r.Copy)] = r
		l.logger.Warn("cannot write to the local disk, so the next mount will not list this conflict", "copy", string(r.Copy), "err", err)
	}
}

func (l *List) remove(copyPath string) error {
	delete(l.unwritten, copyPath)
	delete(l.away, copyPath)
	return l.store.remove(copyPath)
}

func (l *List) records() ([]record, error) {
	stored, err := l.store.all()
	stored = slices.DeleteFunc(stored, func(r record) bool { _, newer := l.unwritten[string(r.Copy)]; return newer })
	return slices.AppendSeq(stored, maps.Values(l.unwritten)), err
}

func (l *List) noteAway(path string) {
	if _, err := l.get(path); err == nil {
		l.away[path] = true
	}
}

func (l *List) moveFolder(from, to string) {
	records, _ := l.records() // Known tells of those that cannot be read
	for _, r := range records {
		old := string(r.Copy)
		if !strings.HasPrefix(old, from+"/") || !davpath.Within(string(r.Path), from) {
			continue
		}
		r.Path, r.Copy = davpath.Bytes(davpath.Moved(string(r.Path), from, to)), davpath.Bytes(davpath.Moved(old, from, to))
		if !l.away[old] {
			l.put(r)
		}
		_ = l.remove(old) // failing that, it is found to be gone
	}
}

// Known returns the conflicts that are not known to be settled, oldest first, with no request.
// The error is about records that it could not read.
func (l *List) Known() ([]report.Conflict, error) { return l.matching(false) }

func (l *List) matching(awayToo bool) (found []report.Conflict, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	records, err := l.records()
	for _, r := range records {
		if awayToo || !l.away[string(r.Copy)] {
			found = append(found, r.conflict())
		}
	}
	return found, err
}

// Of returns the conflict that a copy is from.
func (l *List) Of(copyPath string) (report.Conflict, bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	r, err := l.get(copyPath)
	return r.conflict(), err == nil
}

// Settled takes a conflict off the list.
func (l *List) Settled(copyPath string) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.remove(copyPath)
}
