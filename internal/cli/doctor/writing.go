package doctor

import (
	"context"
	"crypto/rand"
	"errors"
	"strings"
	"time"

	"github.com/davfs/davfs/davclient"
)

const (
	withoutLocks  = "two clients can edit one file at once; the later save becomes a conflict copy"
	sampleContent = "davfs doctor wrote this and meant to remove it.\n"
)

// scratch is the one folder that --write changes.
type scratch struct {
	*Exam
	client *davclient.Client
	dir    string
	// stuck are locks that the server would not release.
	stuck []davclient.Lock
}

func (e *Exam) checkByWriting(ctx context.Context) {
	s := &scratch{Exam: e, client: e.conn.Client, dir: "davfs-doctor-" + strings.ToLower(rand.Text()[:10])}
	// The folder may be there even after an error or Ctrl-C.
	defer s.remove(context.WithoutCancel(ctx))
	file := s.dir + "/sample.txt"
	err := s.tryAsAMount(ctx)
	if err == nil {
		err = s.put(ctx, file)
	}
	if err != nil {
		e.say("writing", Failed, err.Error(), "saves here will fail; check the account's rights and quota, or mount with -o ro")
		e.checkByReading(ctx)
		return
	}
	e.say("writing", OK, "a file was saved, overwritten, renamed over and removed, as a mount does it", "you can save here")
	e.checkRanges(ctx, file)
	if err := s.client.Prove(ctx, s.dir); err != nil {
		e.say("trials", Limited, err.Error(), "what was not tried by then stays unknown")
	}
	e.describeSafeguards("the trials did not settle it; a mount does not rely on it")
	s.checkLocks(ctx, file)
	e.describeEvidence()
}

func (s *scratch) put(ctx context.Context, file string) error {
	return s.client.Put(ctx, file, davclient.Upload{Body: strings.NewReader(sampleContent), Size: int64(len(sampleContent))}, davclient.Condition{})
}

func (s *scratch) checkLocks(ctx context.Context, file string) {
	lock, _, err := s.client.Lock(ctx, davclient.Lock{Path: file, Owner: "davfs doctor", Timeout: time.Minute}, false)
	if errors.Is(err, davclient.ErrUnsupported) {
		s.say("locks", Limited, "not offered", withoutLocks)
		return
	}
	if err != nil {
		s.say("locks", Limited, err.Error(), "if saves fail with this, mount with -o use_locks=0")
		return
	}
	intrusion := s.put(ctx, file)
	switch err := s.client.Unlock(context.WithoutCancel(ctx), lock); {
	case err != nil:
		s.stuck = append(s.stuck, lock)
		s.say("locks", Limited, "granted, but they cannot be released", "a saved file stays locked until that times out; mount with -o use_locks=0")
	case intrusion == nil:
		s.say("locks", Limited, "granted, but not enforced", withoutLocks)
	case errors.Is(intrusion, davclient.ErrLocked) || errors.Is(intrusion, davclient.ErrPrecondition):
		s.say("locks", OK, "enforced", "while you have a file open for writing, other clients cannot change it")
	default:
		s.say("locks", Untested, intrusion.Error(), "the trial save failed for another reason")
	}
}

func (s *scratch) remove(ctx context.Context) {
	err := s.client.Retry(ctx, func() error {
		for _, lock := range s.stuck {
			_ = s.client.Delete(ctx, lock.Path, false, davclient.Condition{Locks: []davclient.Lock{lock}})
		}
		// Some servers remove only an empty folder. What stays shows when the folder is removed.
		_, members, err := s.client.List(ctx, s.dir)
		if errors.Is(err, davclient.ErrNotFound) {
			return nil
		}
		for _, member := range members {
			_ = s.client.Delete(ctx, s.dir+"/"+member.Name, member.Dir, davclient.Condition{})
		}
		return s.client.Delete(ctx, s.dir, true, davclient.Condition{})
	})
	if err != nil && !errors.Is(err, davclient.ErrNotFound) {
		s.tell(Finding{Check: "cleanup", Result: Failed, Found: err.Error(), Meaning: "the folder " + s.dir + " may still be on the server; remove it"})
	}
}
