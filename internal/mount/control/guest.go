package control

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"slices"
	"strings"
	"syscall"

	"github.com/davfs/davfs/internal/base/report"
	"github.com/davfs/davfs/internal/base/tunnel"
	"github.com/davfs/davfs/internal/fs/access"
	"github.com/davfs/davfs/internal/fs/owners"
	"github.com/davfs/davfs/internal/mount/quota"
)

// guest is the mount's uid, when someone else has mounted for her. She may do what the modes let her.
// No call names a local file, so none can have the daemon read or write one for her.
type guest struct{ access.Guard }

// admit decides on a caller. Root and whoever mounted are no guests, and may do anything.
func (s *server) admit(peer tunnel.Peer) (g *guest, admitted bool) {
	if mayControl(peer.UID, uint32(os.Geteuid())) {
		return nil, true
	}
	guard, isUID := s.FS.GuardFor(owners.User{UID: peer.UID, Groups: peer.Groups})
	return &guest{guard}, isUID && s.AllowOther
}

// permit checks a request before it is carried out. One that it does not know is refused.
func (g *guest) permit(ctx context.Context, req request) error {
	if g == nil {
		return nil
	}
	if !isInside(req.Path) || !isInside(req.To) {
		return syscall.EINVAL
	}
	switch req.Op {
	case opStatus, opSync, opBatch, opKept, opPins:
		return nil
	case opCopy:
		if err := g.Replace(ctx, req.To); err != nil {
			return err
		}
		return g.ReadTree(ctx, req.Path)
	case opRemove:
		return g.Remove(ctx, req.Path, req.Recursive)
	case opLock, opHold, opUnlock:
		return g.Write(ctx, req.Path)
	case opLocks, opQuota:
		return g.Use(ctx, req.Path, 0)
	case opPin, opWatch:
		return g.Use(ctx, req.Path, owners.Read)
	case opUnpin:
		if !g.Sees(ctx, req.Path) {
			return syscall.EACCES
		}
		return nil
	case opExport:
		return g.UseKept(ctx, req.ID, false)
	case opRetry, opDiscard:
		err := g.UseKept(ctx, req.ID, true)
		if req.Op == opRetry && errors.Is(err, fs.ErrNotExist) {
			return nil // it was delivered since it was listed
		}
		return err
	default:
		return errors.New("permission denied: only the user who mounted it and root may do this")
	}
}

func isInside(path string) bool {
	return path == "" || !slices.ContainsFunc(strings.Split(path, "/"), func(name string) bool { return name == "" || name == "." || name == ".." })
}

// censor takes from a reply the names that the guest could not list, and the content that she could not read.
func (g *guest) censor(ctx context.Context, op operation, r *reply) {
	if g == nil || op == opBatch { // a batch tells of her own changes only
		return
	}
	if op == opStatus || op == opSync {
		// Once this has run out, only what the mount has in memory counts.
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, statusQuotaWait)
		defer cancel()
	}
	sees := func(path string) bool { return g.Sees(ctx, path) }
	status := &r.Status.Status
	keep(&status.Waiting, func(c report.Change) bool { return sees(c.Path) })
	keep(&status.Transfers, func(t report.Transfer) bool { return sees(t.Path) })
	keep(&status.Conflicts, func(c report.Conflict) bool { return sees(c.Path) })
	keep(&status.Failures, func(f report.Failure) bool { return sees(f.Path) })
	keep(&r.Readings, func(q quota.Reading) bool { return sees(q.Path) })
	keep(&r.Pins, func(p report.Pin) bool { return sees(p.Path) })
	keep(&r.Changes, func(c report.NameChange) bool { return sees(c.Path) })
	for _, locks := range []*[]report.Lock{&status.Locks, &r.Locks} {
		keep(locks, func(l report.Lock) bool { return sees(l.Path) })
	}
	for _, kept := range []*[]report.Kept{&status.Kept, &r.Kept.Files} {
		keep(kept, func(k report.Kept) bool { return g.UseKept(ctx, k.ID, false) == nil })
	}
}

// keep filters a copy, since the list may be shared.
func keep[T any](list *[]T, wanted func(T) bool) {
	*list = slices.DeleteFunc(slices.Clone(*list), func(item T) bool { return !wanted(item) })
}
