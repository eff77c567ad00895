package journal

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/dav/transport"
)

const (
	// maxChanges bounds the backlog's entries, as Link.MaxBacklog does its bytes.
	maxChanges = 200_000
	// maxOnlineChanges is how far programs may get ahead of a server that is there.
	maxOnlineChanges = 10_000
)

// ErrBacklogFull means that no more can be queued until the server is back.
var ErrBacklogFull = errors.New("no more changes can be queued until the server is back")

var errAway = fmt.Errorf("%w, and earlier changes are still queued for it", davclient.ErrUnreachable)

// Wait hurries e and returns its error. If the server stays away it returns that error instead,
// and an entry that is stored stays queued. An impatient caller, or change, does not wait for it to return.
func (j *Journal) Wait(ctx context.Context, e *Entry) error {
	var stalls int
	j.locked(func() { stalls = j.stallCount })
	settled := func() bool {
		now := e.current()
		staysQueued := now.durable && now.stalledAt > stalls
		if e.over() || staysQueued {
			return true
		}
		j.expedite(now)
		return false
	}
	err := j.untilOrAway(ctx, e.asked.Impatient || transport.IsImpatient(ctx), settled)
	if errors.Is(err, errAway) && j.giveUp(e) {
		err = j.until(ctx, settled)
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	if e.over() {
		return e.current().err
	}
	e.current().abandoned = true
	return cmp.Or(err, j.stallCause)
}

// giveUp reports whether e is impatient, and so about to end for want of the server. One that has yet
// to start is ended here, since the entries ahead of it may wait much longer.
func (j *Journal) giveUp(e *Entry) bool {
	var unbegun bool
	j.locked(func() {
		if unbegun = e.asked.Impatient && !e.durable && e.phase.waiting(); unbegun {
			j.enter(e, cancelled)
		}
	})
	if unbegun {
		j.finish(e, Result{Err: errAway})
	}
	return e.asked.Impatient
}

// until waits for a condition, which it tests under mu.
func (j *Journal) until(ctx context.Context, condition func() bool) error {
	return j.untilOrAway(ctx, false, condition)
}

// untilOrAway is until, but if impatient is set it returns errAway as soon as the server is away.
func (j *Journal) untilOrAway(ctx context.Context, impatient bool, condition func() bool) error {
	for {
		var met bool
		var changed, away <-chan struct{}
		j.locked(func() {
			if met, changed = condition(), j.changed; !met && impatient && j.link.Client != nil {
				away = j.link.Client.Away()
			}
		})
		if met {
			return nil
		}
		select {
		case <-changed:
		case <-away:
			return errAway
		case <-ctx.Done():
			return ctx.Err()
		case <-j.ctx.Done():
			return ErrClosed
		}
	}
}

// unlessAway is until, but gives up when any entry has waited for the server in vain. For an impatient
// caller it does so as soon as the server is away.
func (j *Journal) unlessAway(ctx context.Context, condition func() bool) error {
	var stalls int
	var met bool
	var cause error
	j.locked(func() { stalls = j.stallCount })
	err := j.untilOrAway(ctx, transport.IsImpatient(ctx), func() bool {
		met, cause = condition(), j.stallCause
		return met || j.stallCount > stalls
	})
	if err != nil || met {
		return err
	}
	return cause
}

// allOver returns the condition that the entries have ended.
func allOver(entries []*Entry) func() bool {
	return func() bool {
		for len(entries) > 0 && entries[0].over() {
			entries = entries[1:]
		}
		return len(entries) == 0
	}
}

// drain waits for the entries that pick returns under mu. It gives their first failure, and why it gave up if it did.
func (j *Journal) drain(ctx context.Context, pick func() []*Entry) (failure, err error) {
	var entries []*Entry
	j.locked(func() {
		entries = pick()
		for _, e := range entries {
			j.hurry(e)
		}
		j.tryServer()
	})
	if err := j.unlessAway(ctx, allOver(entries)); err != nil {
		return nil, err
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	for _, e := range entries {
		failure = cmp.Or(failure, e.current().err)
	}
	return failure, nil
}

// Sync waits for every entry submitted so far. It returns the gravest failure since the last Sync
// that no caller waited for.
func (j *Journal) Sync(ctx context.Context) error {
	_, err := j.drain(ctx, func() []*Entry { return j.all(around("", true)...) })
	if err == nil {
		_ = j.flushLog() // the server has it all, and a replay would find that
		j.locked(func() {
			for _, u := range j.unreported {
				err = Graver(err, u.err)
			}
			j.unreported = nil
		})
	}
	return err
}

// SyncFolder waits for the entries that concern a folder or its direct members, and returns the first failure.
func (j *Journal) SyncFolder(ctx context.Context, dir string) error {
	return cmp.Or(j.drain(ctx, func() []*Entry {
		entries := j.all(append(around(dir, false), pathKey(inFolder, dir))...)
		return slices.DeleteFunc(entries, func(e *Entry) bool { return e.asked.Awaited })
	}))
}

// SyncTree waits for the entries that concern path or anything below it, and returns the first failure.
func (j *Journal) SyncTree(ctx context.Context, path string) error {
	return cmp.Or(j.drain(ctx, func() []*Entry { return j.all(around(path, true)...) }))
}

// NamePending reports whether the server may not yet have at path what the mount shows there.
func (j *Journal) NamePending(path string) bool {
	j.mu.Lock()
	defer j.mu.Unlock()
	return len(j.nameChanges(path)) > 0
}

// AwaitName waits for the entries that make NamePending true.
func (j *Journal) AwaitName(ctx context.Context, path string) error {
	_, err := j.drain(ctx, func() []*Entry {
		entries := j.nameChanges(path)
		for _, e := range entries {
			j.expedite(e)
		}
		return entries
	})
	return err
}

// nameChanges returns, for path and each folder above it, the last change of name that no caller waits for.
func (j *Journal) nameChanges(path string) (found []*Entry) {
	for more := j.backlog.Changes > 0; more; path, _ = davpath.Split(path) {
		for _, e := range slices.Backward(j.index[pathKey(renaming, path)]) {
			if !e.asked.Awaited {
				found = append(found, e)
				break
			}
		}
		more = path != ""
	}
	return found
}

// Admit waits until the backlog has room for more. If the server is away, it fails instead.
func (j *Journal) Admit(ctx context.Context) error {
	var limit string
	err := j.unlessAway(transport.Impatient(ctx), func() bool {
		away := j.away()
		if limit = j.limitReached(away); limit != "" {
			j.endPauses()
		}
		return limit == "" || away
	})
	if limit == "" || err != nil && !errors.Is(err, davclient.ErrUnreachable) {
		return err
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	// The limit that only holds programs back does not apply offline.
	if limit = j.limitReached(true); limit == "" {
		return nil
	}
	if j.limitTold != limit {
		j.limitTold = limit
		j.logger.Error(ErrBacklogFull.Error(), "limit", limit)
	}
	return fmt.Errorf("%w: %s", ErrBacklogFull, limit)
}

// limitReached is called with mu.
func (j *Journal) limitReached(away bool) string {
	switch {
	case j.link.MaxBacklog == 0: // delivery has not started
	case j.backlog.Bytes >= j.link.MaxBacklog:
		return fmt.Sprintf("the backlog has reached max_backlog, %d bytes", j.link.MaxBacklog)
	case j.backlog.Changes >= maxChanges:
		return fmt.Sprintf("the backlog has reached its limit of %d changes", maxChanges)
	case !away && !j.outage.on && j.backlog.Changes-j.madeOffline >= maxOnlineChanges:
		return fmt.Sprintf("programs wait while the server is %d changes behind", maxOnlineChanges)
	}
	j.limitTold = ""
	return ""
}
