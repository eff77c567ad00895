package journal

import (
	"cmp"
	"context"
	"maps"
	"slices"

	"github.com/davfs/davfs/internal/fs/davpath"
)

// maxChanges bounds the backlog's entries, as Link.MaxBacklog does its bytes.
const maxChanges = 10000

// Wait hurries e and returns its error. If the server stays away it returns that error instead,
// and an entry that is stored stays queued.
func (j *Journal) Wait(ctx context.Context, e *Entry) error {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.wait(ctx, e)
}

func (j *Journal) wait(ctx context.Context, e *Entry) error {
	for {
		current := e.current()
		j.expedite(current)
		stalls := current.stalls
		err := j.until(ctx, func() bool {
			return e.ended() || e.current() != current || current.stalls > stalls && current.durable
		}, e.over)
		if e.ended() {
			return e.err
		}
		if err != nil || e.current() == current {
			e.current().abandoned = true
			return cmp.Or(err, j.stallCause)
		}
	}
}

// current returns the entry that does e's work.
func (e *Entry) current() *Entry {
	for e.absorbedBy != nil {
		e = e.absorbedBy
	}
	return e
}

func (e *Entry) ended() bool {
	select {
	case <-e.over:
		return true
	default:
		return false
	}
}

// until gives up mu until the condition holds.
func (j *Journal) until(ctx context.Context, condition func() bool, also <-chan struct{}) error {
	for !condition() {
		changed := j.changed
		j.mu.Unlock()
		var err error
		select {
		case <-changed:
		case <-also:
		case <-ctx.Done():
			err = ctx.Err()
		case <-j.ctx.Done():
			err = ErrClosed
		}
		if j.mu.Lock(); err != nil {
			return err
		}
	}
	return nil
}

// untilProgress is until, but gives up when any entry finds the server away.
func (j *Journal) untilProgress(ctx context.Context, condition func() bool) error {
	stalls := j.stallCount
	if err := j.until(ctx, func() bool { return condition() || j.stallCount > stalls }, nil); err != nil || condition() {
		return err
	}
	return j.stallCause
}

func (j *Journal) drain(ctx context.Context, entries []*Entry) error {
	for _, e := range entries {
		j.hurry(e)
	}
	return j.untilProgress(ctx, func() bool {
		for len(entries) > 0 && entries[0].ended() {
			entries = entries[1:]
		}
		return len(entries) == 0
	})
}

// Sync waits for every entry submitted so far. It returns the first failure since the last Sync
// that no caller waited for.
func (j *Journal) Sync(ctx context.Context) error {
	j.mu.Lock()
	defer j.mu.Unlock()
	if err := j.drain(ctx, slices.Collect(maps.Keys(j.queued))); err != nil {
		return err
	}
	err := j.unreported
	j.unreported = nil
	return err
}

// SyncFolder waits for the entries that concern a folder or its direct members, and returns the first failure.
func (j *Journal) SyncFolder(ctx context.Context, dir string) error {
	j.mu.Lock()
	defer j.mu.Unlock()
	entries := slices.DeleteFunc(j.related(dir, true), func(e *Entry) bool {
		return e.asked.Awaited || !slices.ContainsFunc(e.paths(), func(path string) bool {
			parent, _ := davpath.Split(path)
			return parent == dir || davpath.Within(dir, path)
		})
	})
	return j.outcome(ctx, entries)
}

// SyncTree waits for the entries that concern path or anything below it, and returns the first failure.
func (j *Journal) SyncTree(ctx context.Context, path string) error {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.outcome(ctx, j.related(path, true))
}

func (j *Journal) outcome(ctx context.Context, entries []*Entry) error {
	if err := j.drain(ctx, entries); err != nil {
		return err
	}
	for _, e := range entries {
		if e.err != nil {
			return e.err
		}
	}
	return nil
}

// NamePending reports whether the server may not yet have at path what the mount shows there.
func (j *Journal) NamePending(path string) bool {
	j.mu.Lock()
	defer j.mu.Unlock()
	return len(j.nameChanges(path)) > 0
}

// AwaitName waits for the entries that make NamePending true.
func (j *Journal) AwaitName(ctx context.Context, path string) error {
	j.mu.Lock()
	defer j.mu.Unlock()
	entries := j.nameChanges(path)
	for _, e := range entries {
		j.expedite(e)
	}
	return j.drain(ctx, entries)
}

func (j *Journal) nameChanges(path string) []*Entry {
	if len(j.queued) == 0 {
		return nil
	}
	return slices.DeleteFunc(j.related(path, false), func(e *Entry) bool {
		return !e.unattended && (e.asked.Awaited || !e.structural())
	})
}

// Replaying reports whether entries that no node shows are still queued.
func (j *Journal) Replaying() bool {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.replaying > 0
}

// AwaitReplay waits until Replaying is false.
func (j *Journal) AwaitReplay(ctx context.Context) error {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.untilProgress(ctx, func() bool { return j.replaying == 0 })
}

// Admit waits until the backlog has room for more.
func (j *Journal) Admit(ctx context.Context) error {
	j.mu.Lock()
	defer j.mu.Unlock()
	room := func() bool { return j.backlog.Bytes < j.link.MaxBacklog && j.backlog.Changes < maxChanges }
	if room() {
		return nil
	}
	for e := range j.queued {
		if e.phase == paused {
			j.hurry(e)
		}
	}
	return j.untilProgress(ctx, room)
}
