package write

import (
	"context"
	"sync"

	"github.com/davfs/davfs/internal/base/version"
	"github.com/davfs/davfs/internal/dav/fault"
	"github.com/davfs/davfs/internal/dav/proof"
	"github.com/davfs/davfs/internal/dav/remote"
	"github.com/davfs/davfs/internal/dav/transport"
)

// Some behaviours can be tested only on a file that exists, and by writing to it. A program that only
// makes new files would never get them tested, so now and then a file that has just been saved is
// sent again. Whatever the server makes of that, it can only end up with the same content.

const (
	// resendEvery is how many small files are made for each that is sent again, while any behaviour
	// is left to test. A mount that makes fewer would not win the requests back.
	resendEvery = 8
)

// resendIfDue follows a successful save. It fails only if the file may no longer be whole.
func (s *save) resendIfDue(ctx context.Context) error {
	if s.locked() && s.server.Profile().LocksNewNames {
		s.server.Test(proof.LockAbsent, func() { s.locks.TestLockAbsent(ctx, s.path, s.target) })
	}
	small := s.upload.Size > 1 && s.upload.Size <= cheapUpload
	if due := small && s.creates() && s.creations.Add(1)%resendEvery == 0; !due {
		return nil
	}
	return s.resendNow(ctx)
}

func (s *save) resendNow(ctx context.Context) (err error) {
	caps := s.server.Profile()
	again := *s
	again.upload.Progress = nil
	if again.testsSaving() {
		s.server.Test(resending, func() {
			err = again.saveAgain(ctx, caps.MayReplaceWhole && s.server.Verdict(proof.ReplacesWhole) == proof.Unknown)
		})
	}
	return err
}

// resending never gets a verdict. It has only one file sent again at a time.
const resending proof.Behaviour = "resending"

func (s *save) testsSaving() bool {
	const mostResends = 4
	open := s.server.Verdict(proof.PutAbsent) == proof.Unknown || s.server.Verdict(proof.FineTags) == proof.Unknown || s.server.Profile().MayReplaceWhole && s.server.Verdict(proof.ReplacesWhole) == proof.Unknown
	return open && s.creations.Load() <= mostResends*resendEvery
}

// current returns the file if it holds what was just saved, and has the save replace that.
func (s *save) current(ctx context.Context) (remote.Resource, bool) {
	now, err := s.read.Observe(ctx, s.path)
	if err != nil || now.Dir || now.Size != s.upload.Size {
		return now, false
	}
	if ours, _ := s.read.HasContent(ctx, s.path, now, s.upload.Body); !ours {
		return now, false
	}
	s.cond = remote.Condition{Match: &now, Locks: s.cond.Locks}
	return now, true
}

// saveAgain is an ordinary save over the file, which tests the conditions as any would. It also
// shows whether a second save within the second gets a new tag, and what is visible midway.
func (s *save) saveAgain(ctx context.Context, watch bool) error {
	before, ours := s.current(ctx)
	if !ours {
		return nil
	}
	if before.ETag == "" || s.server.Profile().Nextcloud {
		s.server.Saw(proof.FineTags, false)
	}
	if err := s.store(ctx); err != nil {
		return unlessHarmless(err)
	}
	after, ours := s.current(ctx)
	if !ours {
		return nil
	}
	if remote.Compare(after, before) != version.Different {
		s.server.Saw(proof.FineTags, false)
	}
	if !watch {
		return nil
	}
	ch := s.change(func(req *transport.Request, _ proof.Forms) {
		req.Midway = sync.OnceFunc(func() { s.lookMidway(ctx, after) })
		setModTime(req, s.upload.ModTime)
	})
	ch.Cheap = false
	return unlessHarmless(s.gate.Apply(ctx, ch))
}

// unlessHarmless drops the failure of a repeated save, unless that may have damaged the first.
func unlessHarmless(err error) error {
	if fault.MayHaveActed(err) {
		return err
	}
	return nil
}

// lookMidway sees whether a save that is half sent has touched the file.
func (s *save) lookMidway(ctx context.Context, before remote.Resource) {
	ctx, cancel := context.WithTimeout(ctx, remote.LongestLag)
	defer cancel()
	// The first look gives the server a round trip in which to begin.
	for range 2 {
		now, err := s.read.StatOnce(ctx, s.path)
		if err != nil {
			return
		}
		if err := s.versions.Translate(ctx, s.path, &now); err != nil || !remote.SameFile(now, before) {
			s.server.Saw(proof.ReplacesWhole, false)
			return
		}
		if s.wire.Sleep(ctx, transport.FirstBackoff/2, nil) != nil {
			return
		}
	}
	s.server.Saw(proof.ReplacesWhole, true)
}
