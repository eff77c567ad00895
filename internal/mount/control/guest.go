package control

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"slices"
	"strings"
	"syscall"

	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/base/tunnel"
	"github.com/davfs/davfs/internal/fs/access"
	"github.com/davfs/davfs/internal/fs/conflicts"
	"github.com/davfs/davfs/internal/fs/owners"
)

// guest is the mount's uid or a member of its team, when someone else has mounted. She may do what the modes let her.
// No call names a local file, so none can have the daemon read or write one for her.
type guest struct {
	access.Guard
	conflicts *conflicts.List
}

var errNotForGuests = errors.New("permission denied: only the user who mounted it and root may do this")

// member is 0 unless g is one.
func (g *guest) member() uint32 {
	if g == nil {
		return 0
	}
	return g.Member
}

// admit decides on a caller. Root and whoever mounted are no guests, and may do anything.
func (s *server) admit(peer tunnel.Peer) (g *guest, admitted bool) {
	if mayControl(peer.UID, uint32(os.Geteuid())) {
		return nil, true
	}
	guard, admitted := s.FS.GuardFor(owners.User{UID: peer.UID, Groups: peer.Groups})
	return &guest{guard, s.Conflicts}, admitted
}

// permit checks a request before it is carried out. One that it does not know is refused.
func (g *guest) permit(ctx context.Context, req request) error {
	if g == nil {
		return nil
	}
	if !isInside(req.Path) || !isInside(req.To) {
		return syscall.EINVAL
	}
	// What these do is not hers alone: pins and watches use the mount's disk and requests, and a copy keeps its source's owner.
	if g.Member != 0 && (req.Force || slices.Contains([]operation{opCopy, opRemove, opPin, opUnpin, opWatch}, req.Op)) {
		return errNotForGuests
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
		if !g.Sees(ctx, "", req.Path) {
			return syscall.EACCES
		}
		return nil
	case opConflicts: // the reply is censored, and the path may be gone
		folder, _ := davpath.Split(req.Path)
		return g.Use(ctx, folder, owners.Search)
	case opReview, opShown, opMayDrop, opSettled:
		return g.permitConflict(ctx, req)
	case opExport:
		return g.UseKept(ctx, req.ID, false)
	case opRetry, opDiscard:
		err := g.UseKept(ctx, req.ID, true)
		if req.Op == opRetry && errors.Is(err, fs.ErrNotExist) {
			return nil // it was delivered since it was listed
		}
		return err
	default:
		return errNotForGuests
	}
}

// permitConflict leaves reading, renaming and removing to the kernel, through which they go.
func (g *guest) permitConflict(ctx context.Context, req request) error {
	if c, known := g.conflicts.Of(req.Path); !known || !g.answersFor(c) || !g.Sees(ctx, req.Path, c.Copy) {
		return syscall.EACCES
	}
	if req.Op == opSettled && g.Member == 0 {
		return g.Write(ctx, req.Path)
	}
	return nil
}

func isInside(path string) bool {
	return path == "" || !slices.ContainsFunc(strings.Split(path, "/"), func(name string) bool { return name == "" || name == "." || name == ".." })
}
