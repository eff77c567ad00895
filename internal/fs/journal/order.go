package journal

import (
	"cmp"
	"slices"
	"strings"

	"github.com/davfs/davfs/internal/base/davpath"
)

// line names a run of entries that have something in common.
type line struct {
	kind lineKind
	path string // in lower case, since the server may take two spellings for one name
	id   uint64
}

type lineKind int

const (
	atPath    lineKind = iota
	renaming           // those at the path that change what it leads to
	belowPath          // at any depth
	inFolder           // direct members only
	ofFile
	keptOfLineage
)

func pathLine(kind lineKind, path string) line { return line{kind: kind, path: strings.ToLower(path)} }
func fileLine(file uint64) line                { return line{kind: ofFile, id: file} }

// around returns the lines of what concerns path and, if deep, anything below it.
// A folder's properties do not concern what is in it.
func around(path string, deep bool) []line {
	found := []line{pathLine(atPath, path)}
	for dir := range davpath.Ancestors(path) {
		found = append(found, pathLine(renaming, dir))
	}
	if deep {
		found = append(found, pathLine(belowPath, path))
	}
	return found
}

// standsIn returns the lines that a queued entry is in.
func (e *Entry) standsIn() []line {
	found := e.fileLines()
	for _, path := range e.paths() {
		parent, _ := davpath.Split(path)
		found = append(found, pathLine(atPath, path), pathLine(inFolder, parent))
		if e.structural() {
			found = append(found, pathLine(renaming, path))
		}
		for dir := range davpath.Ancestors(path) {
			found = append(found, pathLine(belowPath, dir))
		}
	}
	return found
}

func (e *Entry) fileLines() []line {
	return slices.DeleteFunc([]line{fileLine(e.file), fileLine(e.target.File)}, func(l line) bool { return l.id == 0 })
}

// order holds each line's entries, sorted by sequence number.
type order struct {
	lines map[line][]*Entry
	// steps counts the entries looked at, which is how tests hold the queue to linear time.
	steps int
}

func (o *order) search(l line, seq uint64) (int, bool) {
	o.steps++
	return slices.BinarySearchFunc(o.lines[l], seq, func(e *Entry, seq uint64) int { return cmp.Compare(e.seq, seq) })
}

// place takes e out of the lines that it is in, and puts it in these.
func (o *order) place(e *Entry, lines ...line) {
	if slices.Equal(e.lines, lines) {
		return
	}
	for _, l := range e.lines {
		entries := o.lines[l]
		switch i, found := o.search(l, e.seq); {
		case !found:
		case len(entries) == 1:
			delete(o.lines, l)
		case i < len(entries)/2: // entries mostly leave near the front
			copy(entries[1:], entries[:i])
			entries[0], o.lines[l] = nil, entries[1:]
		default:
			o.lines[l] = slices.Delete(entries, i, i+1)
		}
	}
	e.lines = lines
	for _, l := range lines {
		if i, found := o.search(l, e.seq); !found {
			o.lines[l] = slices.Insert(o.lines[l], i, e)
		}
	}
}

// before returns the latest entry that is ahead of e in the first of the lines that has one.
func (o *order) before(e *Entry, lines ...line) *Entry {
	for _, l := range lines {
		if i, _ := o.search(l, e.seq); i > 0 {
			return o.lines[l][i-1]
		}
	}
	return nil
}

// after returns the earliest entry that is behind e in any of the lines.
func (o *order) after(e *Entry, lines ...line) (next *Entry) {
	for _, l := range lines {
		i, _ := o.search(l, e.seq+1)
		rest := o.lines[l][i:]
		if len(rest) == 0 {
			continue
		}
		if next == nil || rest[0].seq < next.seq {
			next = rest[0]
		}
	}
	return next
}

// all returns the entries of the lines.
func (o *order) all(lines ...line) (found []*Entry) {
	for _, l := range lines {
		found = append(found, o.lines[l]...)
	}
	o.steps += len(found)
	return found
}

// blocker returns an earlier entry that e must wait for. Since it is the latest of its line, e is
// not woken for each of the others.
func (o *order) blocker(e *Entry) *Entry {
	lines := e.fileLines()
	for _, path := range e.paths() {
		// A folder's time is set after the changes in it, unless a caller is waiting.
		lines = append(lines, around(path, e.op != Props || !e.asked.Awaited)...)
	}
	return o.before(e, lines...)
}

func bySeq(a, b *Entry) int { return cmp.Compare(a.seq, b.seq) }
