package journal

import (
	"cmp"
	"iter"
	"slices"

	"github.com/davfs/davfs/internal/base/davpath"
)

// consequences are what an entry's end means for the entries behind it. They are worked out under mu and
// stored as one transaction, or a crash could leave a rename to be replayed without the save before it.
//
// Each entry looks only as far as the next one that will do the same in its turn. So of a file's
// entries only the first is sure to have the right base, which it passes on when it ends.
type consequences struct {
	*queue
	amended, cancelled []*Entry
}

func (q *queue) consequences(e *Entry, result Result) *consequences {
	a := &consequences{queue: q}
	a.rebase(e, result)
	switch {
	case result.ConflictName != "":
		a.redirect(e, result.ConflictName)
	case result.Err != nil:
		a.passOnPrecondition(e)
		a.cancelDependents(e)
	}
	for i := 0; i < len(a.cancelled); i++ { //nolint:intrange // it grows
		a.rebase(a.cancelled[i], Result{})
		a.passOnPrecondition(a.cancelled[i])
		a.cancelDependents(a.cancelled[i])
	}
	slices.SortFunc(a.cancelled, bySeq)
	return a
}

func (a *consequences) transaction() transaction {
	t := setAll(a.amended...)
	for _, e := range a.cancelled {
		t.Drop = append(t.Drop, e.id)
	}
	return t
}

// later yields the entries behind e that concern a file.
func (o *order) later(e *Entry, file uint64) iter.Seq[*Entry] {
	return func(yield func(*Entry) bool) {
		for next := o.after(e, fileKey(file)); next != nil && yield(next); {
			next = o.after(next, fileKey(file))
		}
	}
}

// inside yields the entries behind the rename e that may reach into its folder, and where a rename
// of a folder above has taken it by then. It ends when the folder itself loses its name.
func (o *order) inside(e *Entry) iter.Seq2[*Entry, string] {
	return func(yield func(*Entry, string) bool) {
		folder := cmp.Or(e.conflictOf, e.path)
		for next := o.after(e, around(folder, true)...); next != nil && yield(next, folder); next = o.after(next, around(folder, true)...) {
			switch {
			case next.op == Move && isBelow(folder, next.from):
				folder = davpath.Moved(folder, next.from, next.path)
			case next.op == Move && next.from == folder, next.structural() && davpath.Within(folder, next.path):
				return
			}
		}
	}
}

func isBelow(path, folder string) bool { return path != folder && davpath.Within(path, folder) }

// subject returns the reference and path by which the task finds a file.
func (t *task) subject(file uint64) (*Ref, *string) {
	if t.op == Move && t.file == file {
		return &t.source, &t.from
	}
	return &t.target, &t.path
}

// rebase makes the next entry build on what e has left on the server, or else on what e was given.
func (a *consequences) rebase(e *Entry, result Result) {
	conflict := result.ConflictName != ""
	changed := result.Resource != nil || result.Withdrawn || conflict
	for _, l := range e.fileKeys() {
		base, _ := e.subject(l.id)
		if l.id == e.file && changed {
			base = &Ref{File: e.file, Version: result.Resource}
		} else if !e.rebased || e.conflictOf != "" || base.File != l.id {
			continue
		}
		for next := range a.later(e, l.id) {
			ref, _ := next.subject(l.id)
			// What replaces the file after a conflict meets the other side's version too.
			meetsTheirs := conflict && next.file != l.id
			if ref.File != l.id || meetsTheirs {
				continue
			}
			*ref, next.rebased, a.amended = *base, true, append(a.amended, next)
			if next.durable {
				break // it can pass the base on even after a crash
			}
		}
	}
}

// redirect aims what follows e at the conflict name that e's file or folder has ended under.
func (a *consequences) redirect(e *Entry, name string) {
	aim := func(next *Entry, path *string, contested string) {
		dir, _ := davpath.Split(contested)
		*path, a.amended = davpath.Moved(*path, contested, davpath.Join(dir, name)), append(a.amended, next)
		a.reindex(next, next.indexKeys()...)
	}
	if e.dir {
		for next, folder := range a.inside(e) {
			for _, path := range []*string{&next.path, &next.from} {
				if isBelow(*path, folder) {
					aim(next, path, folder)
				}
			}
		}
	}
	for next := range a.later(e, e.file) {
		if next.file != e.file {
			continue
		}
		_, path := next.subject(e.file)
		aim(next, path, *path)
		if next.op == Move {
			return
		}
	}
}

// passOnPrecondition has the next overwrite of e's file inherit e's precondition.
func (a *consequences) passOnPrecondition(e *Entry) {
	if e.target.File == e.file {
		return
	}
	for next := range a.later(e, e.file) {
		if next.op != Put && next.op != Move {
			continue
		}
		if next.path == e.path && next.target.File == e.file {
			a.rebase(next, Result{}) // it may be the only one that knows the file's version
			next.target, next.replaces, a.amended = e.target, next.op == Put, append(a.amended, next)
			a.reindex(next, next.indexKeys()...)
		}
		return
	}
}

// cancelDependents cancels the entries that would do harm now that e has failed: a rename that would publish
// a file without its new content, and whatever takes a file to be where e was to put it.
func (a *consequences) cancelDependents(e *Entry) {
	if e.op != Put && e.op != Move {
		return
	}
	for next := range a.later(e, e.file) {
		if next.file != e.file {
			continue
		}
		if next.op == Move || e.op == Move {
			a.cancel(next)
		}
		if next.op == e.op {
			break
		}
	}
	if !e.dir {
		return
	}
	for next, folder := range a.inside(e) {
		if folder != cmp.Or(e.conflictOf, e.path) {
			return
		}
		if isBelow(cmp.Or(next.from, next.path), folder) {
			a.cancel(next)
		}
	}
}

// cancel spares a save, whose content is kept if it fails in its turn.
func (a *consequences) cancel(e *Entry) {
	if e.op != Put && e.phase.waiting() {
		a.enter(e, cancelled)
		a.cancelled = append(a.cancelled, e)
	}
}

// successor returns the file's next save, if that makes e's content obsolete.
func (o *order) successor(e *Entry) *Entry {
	if e.blob == nil {
		return nil
	}
	for next := range o.later(e, e.file) {
		if next.op == Put && next.file == e.file {
			if next.unfit() == nil && next.blob.Lineage() == e.blob.Lineage() {
				return next
			}
			break
		}
	}
	return nil
}
