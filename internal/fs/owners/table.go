// Package owners knows whom files belong to on this machine, and what modes then allow.
package owners

import (
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"
	"unique"

	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/fs/meta"
)

// pollInterval is how soon another mount's changes are seen.
const pollInterval = time.Second

// Record is what this machine remembers of one file's owner. Its zero value is no record.
type Record struct {
	HasUID bool   `json:"has_uid,omitempty"`
	UID    uint32 `json:"uid,omitempty"`
	HasGID bool   `json:"has_gid,omitempty"`
	GID    uint32 `json:"gid,omitempty"`
	// Stored is the owner that the server had for the file, or was given, at the time.
	Stored meta.Owner `json:"stored,omitzero"`
	// Mode is one that only this machine knows, as davfs2's were.
	HasMode bool   `json:"has_mode,omitempty"`
	Mode    uint32 `json:"mode,omitempty"`
}

// For returns r, without its owner if another machine has since given the file another.
func (r Record) For(stored meta.Owner) Record {
	if stored != r.Stored && stored != (meta.Owner{}) {
		return Record{HasMode: r.HasMode, Mode: r.Mode}
	}
	return r
}

// Table holds records by path. All mounts of one URL and user share its file.
type Table struct {
	logger *slog.Logger

	mu     sync.Mutex
	log    sharedLog
	root   branch
	polled time.Time
}

// branch is a name that has a record, or has names below it that do.
type branch struct {
	record unique.Handle[Record] // few are distinct
	below  map[string]*branch
	// heard is when another mount was found to have put it here, in Unix nanoseconds.
	heard int64
}

// Open reads a table. Its file is made when the first record is.
func Open(filename string, logger *slog.Logger) (*Table, error) {
	t := &Table{logger: logger, log: sharedLog{name: filename}, polled: time.Now()}
	if err := t.log.follow(t.apply, t.edits); err != nil {
		t.log.close()
		return nil, err
	}
	return t, nil
}

// Close flushes the table.
func (t *Table) Close() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.log.close()
}

// Get returns the record at a path, which is not worked out while the table is empty.
func (t *Table) Get(path func() string) Record {
	t.mu.Lock()
	defer t.mu.Unlock()
	if time.Since(t.polled) >= pollInterval {
		t.poll()
	}
	if t.root.empty() {
		return Record{}
	}
	return t.root.find(path()).get()
}

// Set replaces the record at a path, and leaves those below it.
func (t *Table) Set(path string, r Record) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.poll()
	if t.root.find(path).get() == r {
		return nil
	}
	return t.log.append(edit{Op: opSet, Path: davpath.Bytes(path), Record: r}, t.apply)
}

// Forget drops the record of a file that was last seen at that time, and is gone. One that another
// mount has made since is for that mount's next file. Those below it stay, in case it comes back.
func (t *Table) Forget(path string, seen time.Time) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.poll()
	if b := t.root.find(path); b.get() != (Record{}) && (b.heard == 0 || time.Unix(0, b.heard).Before(seen)) {
		_ = t.log.append(edit{Op: opSet, Path: davpath.Bytes(path)}, t.apply) // at worst the next file of that name inherits it
	}
}

// Has reports whether there are records at or below a path.
func (t *Table) Has(path string) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.root.find(path) != nil
}

// Remove drops the records at and below a path.
func (t *Table) Remove(path string) { t.change(edit{Op: opRemove, Path: davpath.Bytes(path)}) }

// Move puts the records at and below from in place of those at and below to.
func (t *Table) Move(from, to string) {
	t.change(edit{Op: opMove, From: davpath.Bytes(from), Path: davpath.Bytes(to)})
}

// MoveOne is Move that leaves the records below either path.
func (t *Table) MoveOne(from, to string) {
	t.mu.Lock()
	t.poll()
	moved := t.root.find(from).get()
	t.mu.Unlock()
	t.change(edit{Op: opSet, Path: davpath.Bytes(to), Record: moved})
	if moved != (Record{}) {
		t.change(edit{Op: opSet, Path: davpath.Bytes(from)})
	}
}

// Copy is Move that leaves the source.
func (t *Table) Copy(from, to string) {
	t.change(edit{Op: opCopy, From: davpath.Bytes(from), Path: davpath.Bytes(to)})
}

// change follows something that has happened already, and so cannot refuse it.
func (t *Table) change(e edit) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.log.file != nil || time.Since(t.polled) >= pollInterval {
		t.poll()
	}
	hasSource := e.Record != Record{} || e.From != "" && t.root.find(string(e.From)) != nil
	if !hasSource && t.root.find(string(e.Path)) == nil {
		return
	}
	if err := t.log.append(e, t.apply); err != nil {
		t.apply(e)
		t.logger.Warn("an owner will be wrong after the next mount", "path", string(e.Path), "err", err)
	}
}

// Names lists the members of a folder that have records, or have any below them.
func (t *Table) Names(path func() string) []string {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.root.empty() {
		return nil
	}
	if folder := t.root.find(path()); folder != nil {
		return slices.Collect(maps.Keys(folder.below))
	}
	return nil
}

func (t *Table) poll() {
	t.polled = time.Now()
	hear := func(e edit) {
		t.apply(e)
		if b := t.root.find(string(e.Path)); b != nil {
			b.heard = t.polled.UnixNano()
		}
	}
	if err := t.log.follow(hear, nil); err != nil {
		t.logger.Debug("cannot read the owners", "err", err)
	}
}

func (t *Table) apply(e edit) {
	switch path := string(e.Path); e.Op {
	case opSet:
		t.root.update(path, func(b *branch) { b.set(e.Record) })
	case opRemove:
		t.root.update(path, func(b *branch) { *b = branch{} })
	case opMove:
		var moved branch
		t.root.update(string(e.From), func(b *branch) { moved, *b = *b, branch{} })
		t.root.update(path, func(b *branch) { *b = moved })
	case opCopy:
		copied := t.root.find(string(e.From)).clone()
		t.root.update(path, func(b *branch) { *b = *copied })
	}
}

// edits returns the shortest log that makes the table.
func (t *Table) edits() (all []edit) {
	var visit func(path string, b *branch)
	visit = func(path string, b *branch) {
		if r := b.get(); r != (Record{}) {
			all = append(all, edit{Op: opSet, Path: davpath.Bytes(path), Record: r})
		}
		for name, member := range b.below {
			visit(davpath.Join(path, name), member)
		}
	}
	visit("", &t.root)
	return all
}

func (b *branch) get() Record {
	if b == nil || b.record == (unique.Handle[Record]{}) {
		return Record{}
	}
	return b.record.Value()
}

func (b *branch) set(r Record) {
	if b.record = (unique.Handle[Record]{}); r != (Record{}) {
		b.record = unique.Make(r)
	}
}

func (b *branch) empty() bool { return len(b.below) == 0 && b.get() == Record{} }

func (b *branch) find(path string) *branch {
	for path != "" && b != nil {
		var name string
		name, path, _ = strings.Cut(path, "/")
		b = b.below[name]
	}
	return b
}

func (b *branch) clone() *branch {
	if b == nil {
		return new(branch)
	}
	twin := &branch{record: b.record, below: maps.Clone(b.below)}
	for name, member := range twin.below {
		twin.below[name] = member.clone()
	}
	return twin
}

// update lets change have the branch at a path, and drops the branches that this leaves empty.
func (b *branch) update(path string, change func(*branch)) {
	if path == "" {
		change(b)
		return
	}
	name, rest, _ := strings.Cut(path, "/")
	member := b.below[name]
	if member == nil {
		if member = new(branch); b.below == nil {
			b.below = map[string]*branch{}
		}
		b.below[strings.Clone(name)] = member
	}
	if member.update(rest, change); member.empty() {
		delete(b.below, name)
	}
}

// Flush makes the records so far outlast a power cut.
func (t *Table) Flush() error {
	t.mu.Lock()
	file, written := t.log.file, !t.log.flushedBy.IsZero()
	t.mu.Unlock()
	if file == nil || !written {
		return nil
	}
	return flush(file)
}
