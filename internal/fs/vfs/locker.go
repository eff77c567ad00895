package vfs

import (
	"context"
	"errors"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/base/version"
	"github.com/davfs/davfs/internal/dav/remote"
	"github.com/davfs/davfs/internal/dav/transport"
	"github.com/davfs/davfs/internal/fs/call"
	"github.com/davfs/davfs/internal/fs/journal"
	"github.com/davfs/davfs/internal/fs/owners"
	"github.com/davfs/davfs/locks"
)

// locker takes the server's locks on nodes and names, and sees what is there under them.
type locker struct {
	tree     *tree
	resolver *resolver
	settings Settings
	client   *davclient.Client
	journal  *journal.Journal
	calls    *call.Runner
	table    *locks.Table
	rules    *owners.Rules
}

// grant is a lock, which is nil where there are none, and the file as it was under it.
type grant struct {
	hold *locks.Hold
	sighting
	// reclaimed means that the file at a new name is the document that was renamed away from it.
	reclaimed bool
}

// vacant reports whether the name was free until the lock was taken.
func (g grant) vacant() bool {
	if g.res == nil || g.hold == nil {
		return g.res == nil
	}
	madeByLock := g.hold.Created && g.res.Size == 0 && !g.res.Dir
	return g.res.Placeholder || madeByLock
}

// acquire takes a lock in the name of the member who is calling, if any.
func (l *locker) acquire(ctx context.Context, req locks.Request) (*locks.Hold, error) {
	if member := call.MemberOf(ctx); member != 0 {
		req.For = l.rules.UserName(member)
	}
	return l.table.Acquire(ctx, req)
}

func (l *locker) available() bool { return l.settings.UseLocks && l.client.Capabilities().Locks }

// lockExisting locks a file that is believed to exist. If it does not, the result has no lock and no resource.
// It fills in the request's path.
func (l *locker) lockExisting(ctx context.Context, n *Node, req locks.Request) (g grant, err error) {
	err = l.resolver.atServer(ctx, itself(n), func(ctx context.Context, path string) (err error) {
		g.hold.Release() // of a try that a rename overtook
		g, req.Path = grant{}, path
		release := l.journal.Fence(path)
		defer release()
		if l.resolver.moved(itself(n), path) {
			return errOvertaken
		}
		var known davclient.Resource
		var isNew, removed, recent bool
		l.tree.locked(func() {
			known, isNew, removed = n.res, n.isNew(), n.removed()
			recent = n.ahead() || time.Since(n.checked) < l.settings.FileRefresh
		})
		// Locking a name that has been removed would bring it back, empty.
		if removed {
			return davclient.ErrNotFound
		}
		if !recent && l.available() {
			if _, err := l.client.Stat(ctx, path); err != nil {
				return err
			}
		}
		g, err = l.lockAndStat(ctx, req)
		release()
		if err != nil || g.hold == nil || isNew {
			return err
		}
		unfamiliar := g.res == nil || g.res.Placeholder || remote.Compare(*g.res, known) == version.Different
		if g.vacant() && unfamiliar {
			l.withdraw(ctx, path, g)
			g.hold, g.res = nil, nil
		}
		return nil
	})
	if err != nil {
		g.hold.Release()
		g = grant{sighting: sighting{asked: time.Now()}}
	}
	if errors.Is(err, davclient.ErrNotFound) {
		err = nil
	}
	return g, err
}

// lockNew locks a name for a file that is about to be made. It fails with ErrExists if that is taken.
func (l *locker) lockNew(ctx context.Context, at dirName) (g grant, err error) {
	err = l.resolver.onceAtServer(ctx, at, func(ctx context.Context, path string) (err error) {
		g, err = l.lockAndStat(transport.ExpectingAbsence(ctx), locks.Request{Path: path, New: true})
		if err == nil && g.hold == nil && g.res == nil && l.available() {
			// The lock may have failed for want of the folder.
			parent, _ := davpath.Split(path)
			_, err = l.client.Stat(ctx, parent)
		}
		return err
	})
	if err == nil && !g.vacant() {
		g.hold.Release()
		err = davclient.ErrExists
	}
	return g, err
}

func (l *locker) lockAndStat(ctx context.Context, req locks.Request) (g grant, err error) {
	if l.settings.UseLocks && !l.calls.ReadOnly.Load() {
		// Some servers lock only what exists. The stat tells whether that is the trouble.
		g.hold, err = l.acquire(ctx, req)
		if err != nil && !errors.Is(err, davclient.ErrNotFound) {
			return g, err
		}
	}
	if g.hold != nil && g.hold.Reserved {
		g.sighting = sighting{&davclient.Resource{Placeholder: true}, time.Now()}
		return g, nil
	}
	if g.sighting, err = l.resolver.stat(ctx, req.Path); err != nil {
		g.hold.Release()
		return grant{}, err
	}
	return g, nil
}

// withdraw removes the empty file that a lock has made and nobody wants, and releases the lock.
func (l *locker) withdraw(ctx context.Context, path string, g grant) {
	id := l.journal.NewFile()
	change := journal.Change{Op: journal.Remove, File: id, Path: path, Target: journal.Ref{File: id, Version: g.res, Placeholder: true}, Awaited: true}
	change.Done = func(journal.Result) { g.hold.Release() }
	e, err := l.journal.Submit(change)
	if err != nil {
		g.hold.Release()
		return
	}
	_ = l.journal.Wait(ctx, e) // at worst an empty file stays
}
