package journal

import (
	"context"
	"slices"
)

// overtakenBy returns the Trailing change that an awaited rename is to go ahead of, if there is one.
// The rename then need not wait for it, nor it for the release of the file's lock.
func (j *Journal) overtakenBy(move *Entry) *Entry {
	if move.op != Move || !move.asked.Awaited {
		return nil
	}
	e := j.lastUnbegun(Props, move.from, move.file)
	if e == nil || !e.asked.Trailing || e.phase != paused {
		return nil
	}
	return e
}

// enqueueAhead is enqueue for a rename, which puts the overtaken entry behind it. That keeps the old
// path, also in the log, until the rename has succeeded.
func (j *Journal) enqueueAhead(move, overtaken *Entry) {
	move.overtaken = overtaken
	j.place(overtaken)
	j.enter(overtaken, blocked)
	j.enqueue(move)
	j.add(overtaken, blocked)
	j.place(overtaken, overtaken.standsIn()...)
	j.schedule(overtaken)
	j.hurry(overtaken)
}

// bringAlong aims the entry that a rename has overtaken at the file's new name.
func (a *aftermath) bringAlong(move *Entry) {
	if e := move.overtaken; e != nil && e.phase.waiting() {
		e.path, a.amended = move.path, append(a.amended, e)
		a.place(e, e.standsIn()...)
	}
}

// AwaitTrailing waits for the Trailing changes to a folder's members. Their failures are left to Sync.
func (j *Journal) AwaitTrailing(ctx context.Context, dir string) error {
	_, err := j.drain(ctx, func() []*Entry {
		return slices.DeleteFunc(j.all(pathLine(inFolder, dir)), func(e *Entry) bool { return !e.asked.Trailing })
	})
	return err
}
