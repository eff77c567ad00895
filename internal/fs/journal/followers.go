package journal

import (
	"cmp"
	"maps"
	"slices"

	"github.com/davfs/davfs/internal/fs/davpath"
)

// This file decides what an entry's end means for the entries behind it. All of it is called with mu.

// laterEntries returns the other entries that concern e's file, in order.
func (j *Journal) laterEntries(e *Entry) []*Entry {
	return slices.DeleteFunc(inOrder(j.byFile[e.file]), func(other *Entry) bool {
		_, behind := e.blocks[other]
		return !behind
	})
}

func inOrder(entries entrySet) []*Entry {
	return slices.SortedFunc(maps.Keys(entries), func(a, b *Entry) int { return cmp.Compare(a.id, b.id) })
}

// rebase makes later entries build on what e has left on the server.
func (j *Journal) rebase(e *Entry, later []*Entry, result Result) {
	if result.Resource == nil && !result.Withdrawn && result.ConflictName == "" {
		return
	}
	follow := result.ConflictName != ""
	rename := func(path *string) {
		dir, _ := davpath.Split(*path)
		*path = davpath.Join(dir, result.ConflictName)
	}
	for _, other := range later {
		j.amend(other, func() {
			ref, path := &other.target, &other.path
			if other.op == Move && other.file == e.file {
				ref, path = &other.source, &other.from
			}
			// What replaces the file after a conflict meets the other side's version too.
			if ref.File != e.file || result.ConflictName != "" && other.file != e.file {
				return
			}
			ref.Version, ref.Placeholder = result.Resource, false
			if follow {
				rename(path)
				follow = other.op != Move
			}
		})
	}
}

// bypass lets what was to replace e's file replace what e has failed to.
func (j *Journal) bypass(e *Entry, later []*Entry) {
	for _, other := range later {
		if e.target.File != e.file && other.path == e.path && other.target.File == e.file && (other.op == Put || other.op == Move) {
			j.amend(other, func() { other.target, other.replaces = e.target, other.op == Put })
		}
	}
}

// withhold cancels the entries that would do harm now that e has failed: a rename that would publish
// a file without its new content, and whatever takes a file to be where e was to put it. It also
// reports whether a later save makes e's content obsolete.
func (j *Journal) withhold(e *Entry, later []*Entry) (cancelled []*Entry, replaced bool) {
	if e.op == Move && e.dir {
		later = inOrder(e.blocks)
	}
	for _, other := range later {
		subject := cmp.Or(other.from, other.path)
		inside := e.dir && davpath.Within(subject, e.path) && subject != e.path
		switch {
		case other.phase == ending || other.file != e.file && !inside:
		case e.op == Put && other.op == Put && other.refusal == nil && other.blob.lineage == e.blob.lineage:
			return cancelled, true
		case e.op == Put && other.op == Move, e.op == Move && other.op != Put:
			j.enter(other, ending)
			cancelled = append(cancelled, other)
		}
	}
	return cancelled, false
}
