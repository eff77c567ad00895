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
	withoutLocks      = "two clients can edit one file at once; the later save becomes a conflict copy"
	withPreconditions = "the server itself refuses a save over a version that you have not seen"
	withoutProperties = "modes, times and extended attributes that you set are not kept on the server"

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
		err = s.put(ctx, file, davclient.Condition{})
	}
	if err != nil {
		e.say("writing", Failed, err.Error(), "saves here will fail; check the account's rights and quota, or mount with -o ro")
		e.checkByReading(ctx)
		return
	}
	e.say("writing", OK, "a file was saved, overwritten, renamed over and removed, as a mount does it", "you can save here")
	e.checkRanges(ctx, file)
	s.checkPreconditions(ctx, file)
	s.checkProperties(ctx, file)
	s.checkLocks(ctx, file)
}

func (s *scratch) put(ctx context.Context, file string, condition davclient.Condition) error {
	return s.client.Put(ctx, file, davclient.Upload{Body: strings.NewReader(sampleContent), Size: int64(len(sampleContent))}, condition)
}

func (s *scratch) checkPreconditions(ctx context.Context, file string) {
	other := davclient.Resource{ETag: "not-this-version", ModTime: time.Unix(1e9, 0)}
	for _, condition := range []davclient.Condition{{Match: &other}, {Absent: true}} {
		switch err := s.put(ctx, file, condition); {
		case err == nil:
			s.say("preconditions", Limited, "ignored",
				"davfs compares versions just before it saves; without a lock, a change in between would be overwritten")
			return
		case !errors.Is(err, davclient.ErrPrecondition):
			s.say("preconditions", Untested, err.Error(), "the trial save failed for another reason")
			return
		}
	}
	s.say("preconditions", OK, "honoured", withPreconditions)
}

func (s *scratch) checkProperties(ctx context.Context, file string) {
	probe := davclient.Property{Space: davclient.Namespace, Name: "doctor"}
	err := s.client.SetProperties(ctx, file, false, davclient.PropertyUpdate{Set: map[davclient.Property]string{probe: "kept"}}, nil)
	var stored map[davclient.Property]string
	if err == nil {
		stored, err = s.client.Properties(ctx, file, probe)
	}
	switch {
	case stored[probe] == "kept":
		s.say("properties", OK, "stored", "modes, times and extended attributes are kept on the server")
	case err == nil || errors.Is(err, davclient.ErrUnsupported):
		s.say("properties", Limited, "not stored", withoutProperties)
	default:
		s.say("properties", Limited, err.Error(), withoutProperties)
	}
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
	intrusion := s.put(ctx, file, davclient.Condition{})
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
		s.Report(Finding{Check: "cleanup", Result: Failed, Found: err.Error(), Meaning: "the folder " + s.dir + " may still be on the server; remove it"})
	}
}
