package control

import (
	"context"
	"fmt"
	"time"

	"github.com/davfs/davfs/internal/base/report"
	"github.com/davfs/davfs/internal/mount/quota"
)

const (
	progressInterval = 200 * time.Millisecond
	statusQuotaAge   = 10 * time.Second
	// statusQuotaWait is short because people run status when the server is slow.
	statusQuotaWait = 2 * time.Second
)

// answer carries out a request. ctx ends when the caller hangs up, serving only with the server.
func (s *server) answer(ctx, serving context.Context, req request, out *replier) (r reply, err error) {
	switch req.Op {
	case opStatus:
		r.Status = s.status(ctx, req.FreshQuota, req.member)
	case opSync:
		err = s.sync(ctx, req, out)
	case opBatch:
		err = s.batch(ctx, serving, req, out)
	case opCopy:
		err = relayInterim(out, func(interim func(string)) error { return s.FS.CopyTree(ctx, req.Path, req.To, req.Overwrite, interim) })
	case opRemove:
		err = relayInterim(out, func(interim func(string)) error { return s.FS.RemoveTree(ctx, req.Path, req.Recursive, interim) })
	case opLocks:
		r.Locks, err = s.FS.Checkouts.List(ctx, req.Path)
	case opLock:
		err = s.FS.Checkouts.Add(ctx, req.Path, req.Shared)
	case opHold:
		err = s.hold(ctx, serving, req, out)
	case opUnlock:
		err = s.FS.Checkouts.Remove(ctx, req.Path, req.Force)
	case opQuota:
		r.Readings, err = s.quota(ctx, req)
	case opOptions:
		r.Options, err = s.options(req)
	case opKept:
		r.Kept = Kept{Identity: s.FS.Recovery().Identity(), StateDir: s.StateDir, Files: s.FS.Recovery().Kept()}
	case opExport:
		err = s.FS.Recovery().Export(req.ID, out)
	case opDiscard:
		err = s.FS.Recovery().Discard(req.ID)
	case opRetry:
		err = s.FS.RetryKept(ctx, req.ID)
	case opPin:
		err = s.pin(ctx, req.Path, out)
	case opUnpin:
		err = s.FS.Pins.Remove(req.Path)
	case opPins:
		r.Pins = s.FS.Pins.Describe()
	case opWatch:
		err = s.watch(ctx, req.Path, out)
	case opConflicts, opReview, opShown, opMayDrop, opSettled:
		r, err = s.answerConflict(ctx, req)
	case opRemount:
		r.Remounted, err = s.remount(ctx, req)
	default:
		err = fmt.Errorf("the mount runs an older davfs that lacks %q; mount it again", req.Op)
	}
	return r, err
}

// relayInterim drops what the caller is too slow for, so that a suspended command holds up no request.
func relayInterim(out *replier, change func(interim func(string)) error) error {
	uris, done := make(chan string, 1), make(chan error, 1)
	go func() {
		done <- change(func(uri string) {
			select {
			case uris <- uri:
			default:
			}
		})
	}()
	for {
		select {
		case uri := <-uris:
			_ = out.send(reply{StatusURI: uri})
		case err := <-done:
			return err
		}
	}
}

func (s *server) sync(ctx context.Context, req request, out *replier) error {
	wait := func(ctx context.Context) error { return s.syncFor(ctx, req.member) }
	if !req.Progress {
		return wait(ctx)
	}
	return withProgress(ctx, out, func() report.Status { return s.statusFor(req.member) }, wait)
}

// withProgress sends a status now and then while wait runs, and ends the wait if the caller is gone.
func withProgress(ctx context.Context, out *replier, status func() report.Status, wait func(context.Context) error) error {
	ctx, gone := context.WithCancel(ctx)
	defer gone()
	done := make(chan error, 1)
	go func() { done <- wait(ctx) }()
	ticker := time.NewTicker(progressInterval)
	defer ticker.Stop()
	for {
		if out.sendStatus(status()) != nil {
			gone()
		}
		select {
		case err := <-done:
			return err
		case <-ticker.C:
		}
	}
}

// batch lasts until the caller closes its side, and then waits if the caller is still there to listen.
func (s *server) batch(ctx, serving context.Context, req request, out *replier) error {
	b, err := s.FS.Batches().Begin(req.process)
	if err != nil {
		return err
	}
	defer s.FS.Batches().End(b)
	if err := out.send(reply{}); err != nil {
		return err
	}
	<-ctx.Done()
	status := func() report.Status { return s.FS.BatchStatus(b) }
	err = withProgress(serving, out, status, func(ctx context.Context) error { return s.FS.FinishBatch(ctx, b) })
	if out.sendStatus(status()) == nil && err == nil {
		s.FS.Recovery().MarkTold(b.Group())
		s.Members.Told(b.Group())
	}
	return err
}

func (s *server) hold(ctx, serving context.Context, req request, out *replier) error {
	if err := s.FS.Checkouts.Add(ctx, req.Path, req.Shared); err != nil {
		return err
	}
	if out.send(reply{}) == nil {
		<-ctx.Done()
	}
	return s.FS.Checkouts.Remove(serving, req.Path, false)
}

func (s *server) quota(ctx context.Context, req request) ([]quota.Reading, error) {
	top, err := s.meter.Read(ctx, req.Path)
	if err != nil {
		return nil, err
	}
	var below []quota.Reading
	if req.Recursive {
		below, err = s.meter.Below(ctx, top)
	}
	return append([]quota.Reading{top}, below...), err
}

func (s *server) folders(ctx context.Context, path string) ([]string, error) {
	_, members, err := s.FS.Client().List(ctx, path)
	var names []string
	for _, member := range members {
		if member.Dir {
			names = append(names, member.Name)
		}
	}
	return names, err
}
