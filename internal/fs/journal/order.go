package journal

import (
	"cmp"
	"slices"
	"strings"

	"github.com/davfs/davfs/internal/base/davpath"
)

// indexKey names the entries that have something in common.
type indexKey struct {
	kind keyKind
	path string // in lower case, since the server may take two spellings for one name
	id   uint64
}

type keyKind int

const (
	atPath    keyKind = iota
	renaming          // those at the path that change what it leads to
	belowPath         // at any depth
	inFolder          // direct members only
	ofFile
	keptOfLineage
)

func pathKey(kind keyKind, path string) indexKey {
	return indexKey{kind: kind, path: strings.ToLower(path)}
}
func fileKey(file uint64) indexKey { return indexKey{kind: ofFile, id: file} }

// around returns the keys of what concerns path and, if deep, anything below it.
// A folder's properties do not concern what is in it.
func around(path string, deep bool) []indexKey {
	found := []indexKey{pathKey(atPath, path)}
	for dir := range davpath.Ancestors(path) {
		found = append(found, pathKey(renaming, dir))
	}
	if deep {
		found = append(found, pathKey(belowPath, path))
	}
	return found
}

// indexKeys returns the keys that a queued entry is filed under.
func (e *Entry) indexKeys() []indexKey {
	found := e.fileKeys()
	for _, path := range e.paths() {
		parent, _ := davpath.Split(path)
		found = append(found, pathKey(atPath, path), pathKey(inFolder, parent))
		if e.structural() {
			found = append(found, pathKey(renaming, path))
		}
		// While a document gets its name back, a listing would lack its backup, or show another file there.
		if path == e.aside.path && e.aside.begun {
			found = append(found, pathKey(renaming, parent))
		}
		for dir := range davpath.Ancestors(path) {
			found = append(found, pathKey(belowPath, dir))
		}
	}
	return found
}

func (e *Entry) fileKeys() []indexKey {
	return slices.DeleteFunc([]indexKey{fileKey(e.file), fileKey(e.target.File)}, func(key indexKey) bool { return key.id == 0 })
}

// order holds the entries under each key, sorted by sequence number.
type order struct {
	index map[indexKey][]*Entry
	// steps counts the entries looked at, which is how tests hold the queue to linear time.
	steps int
}

func (o *order) search(key indexKey, seq uint64) (int, bool) {
	o.steps++
	return slices.BinarySearchFunc(o.index[key], seq, func(e *Entry, seq uint64) int { return cmp.Compare(e.seq, seq) })
}

// reindex files e under these keys, in place of those that it has.
func (o *order) reindex(e *Entry, keys ...indexKey) {
	if slices.Equal(e.keys, keys) {
		return
	}
	for _, key := range e.keys {
		entries := o.index[key]
		switch i, found := o.search(key, e.seq); {
		case !found:
		case len(entries) == 1:
			delete(o.index, key)
		case i < len(entries)/2: // entries mostly leave near the front
			copy(entries[1:], entries[:i])
			entries[0], o.index[key] = nil, entries[1:]
		default:
			o.index[key] = slices.Delete(entries, i, i+1)
		}
	}
	e.keys = keys
	for _, key := range keys {
		if i, found := o.search(key, e.seq); !found {
			o.index[key] = slices.Insert(o.index[key], i, e)
		}
	}
}

// before returns the latest entry that is ahead of e under the first of the keys that has one.
func (o *order) before(e *Entry, keys ...indexKey) *Entry {
	for _, key := range keys {
		if i, _ := o.search(key, e.seq); i > 0 {
			return o.index[key][i-1]
		}
	}
	return nil
}

// after returns the earliest entry that is behind e under any of the keys.
func (o *order) after(e *Entry, keys ...indexKey) (next *Entry) {
	for _, key := range keys {
		i, _ := o.search(key, e.seq+1)
		rest := o.index[key][i:]
		if len(rest) == 0 {
			continue
		}
		if next == nil || rest[0].seq < next.seq {
			next = rest[0]
		}
	}
	return next
}

// all returns the entries under the keys.
func (o *order) all(keys ...indexKey) (found []*Entry) {
	for _, key := range keys {
		found = append(found, o.index[key]...)
	}
	o.steps += len(found)
	return found
}

// blocker returns an earlier entry that e must wait for. Since it is the latest under its key, e is
// not woken for each of the others.
func (o *order) blocker(e *Entry) *Entry {
	keys := e.fileKeys()
	for _, path := range e.paths() {
		// A folder's time is set after the changes in it, unless a caller is waiting.
		keys = append(keys, around(path, e.op != Props || !e.asked.Awaited)...)
	}
	return o.before(e, keys...)
}

func bySeq(a, b *Entry) int { return cmp.Compare(a.seq, b.seq) }
