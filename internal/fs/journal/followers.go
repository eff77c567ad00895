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
	return slices.DeleteFunc(inOrder(j.byFile[e.File]), func(other *Entry) bool {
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
			ref, path := &other.Target, &other.Path
			if other.Op == Move && other.File == e.File {
				ref, path = &other.Source, &other.From
			}
			// What replaces the file after a conflict meets the other side's version too.
			if ref.File != e.File || result.ConflictName != "" && other.File != e.File {
				return
			}
			ref.Version, ref.Placeholder = result.Resource, false
			if follow {
				rename(path)
				follow = other.Op != Move
			}
		})
	}
}

// bypass lets what was to replace e's file replace what e has failed to.
func (j *Journal) bypass(e *Entry, later []*Entry) {
	for _, other := range later {
		if e.Target.File != e.File && other.Path == e.Path && other.Target.File == e.File && (other.Op == Put || other.Op == Move) {
			j.amend(other, func() { other.Target, other.replaces = e.Target, other.Op == Put })
		}
	}
}

// withhold cancels the entries that would do harm now that e has failed: a rename that would publish
// a file without its new content, and whatever takes a file to be where e was to put it. It also
// reports whether a later save makes e's content obsolete.
func (j *Journal) withhold(e *Entry, later []*Entry) (cancelled []*Entry, replaced bool) {
	if e.Op == Move && e.Dir {
		later = inOrder(e.blocks)
	}
	for _, other := range later {
		subject := cmp.Or(other.From, other.Path)
		inside := e.Dir && davpath.Within(subject, e.Path) && subject != e.Path
		switch {
		case other.finishing || other.File != e.File && !inside:
		case e.Op == Put && other.Op == Put && other.Refusal == nil && other.Blob.lineage == e.Blob.lineage:
			return cancelled, true
		case e.Op == Put && other.Op == Move, e.Op == Move && other.Op != Put:
			other.finishing = true
			cancelled = append(cancelled, other)
		}
	}
	return cancelled, false
}
