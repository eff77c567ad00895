package control

import (
	"context"
	"fmt"
	"time"

	"github.com/davfs/davfs/internal/base/report"
	"github.com/davfs/davfs/internal/fs/journal"
)

// status describes the mount. If fresh is set it asks the server first, since an idle mount has not.
func (s *server) status(ctx context.Context, fresh bool, member uint32) Status {
	var trouble error
	ctx, cancel := context.WithTimeout(ctx, statusQuotaWait)
	defer cancel()
	if before := s.FS.Status(); fresh && before.Connected {
		// A transfer shows how the link is, and may leave no room on it for a prompt answer.
		if len(before.Transfers) == 0 {
			trouble = s.reach(ctx)
		}
		if trouble == nil {
			s.meter.Refresh(ctx, statusQuotaAge)
		}
	}
	status := s.statusFor(member)
	switch rejected := s.RejectedSince(); {
	case !status.Connected:
	case !rejected.IsZero():
		status.Connected, status.LoginRejected, status.AwaySince = false, true, rejected
		status.ConnectionError = "the server rejects the login; " + s.ExplainLogin()
	case trouble != nil:
		status.Connected, status.ConnectionError = false, trouble.Error()
	}
	warnings, keptElsewhere := s.Leftovers.Describe()
	var err error
	if status.Conflicts, err = s.openConflicts(ctx, fresh && status.Connected); err != nil {
		warnings = append(warnings, "a conflict cannot be listed: "+err.Error())
	}
	return Status{
		URL: s.URL, Status: status, Quota: s.meter.Last(), Warnings: append(s.Quota.Warnings(), warnings...),
		Health: s.health(status, member, keptElsewhere),
	}
}

func (s *server) openConflicts(ctx context.Context, fresh bool) (open []report.Conflict, err error) {
	if !fresh {
		return s.Conflicts.Known()
	}
	found, err := s.desk().Open(ctx, "")
	for _, c := range found {
		open = append(open, c.Conflict)
	}
	return open, err
}

// statusFor gives a member only her own failures. The rest is censored on its way out.
func (s *server) statusFor(member uint32) report.Status {
	status := s.FS.Status()
	if status.Conflicts = nil; member != 0 {
		status.Failures = s.Members.Failures(member)
	}
	return status
}

func (s *server) health(status report.Status, member uint32, keptElsewhere int) Health {
	health := Health{Traffic: s.Traffic()}
	if member == 0 {
		health.KeptElsewhere = keptElsewhere
	}
	if len(status.Waiting) > 0 {
		health.OldestChange = status.Waiting[0].Time
	}
	last, _ := s.synced.Load(member)
	synced, _ := last.(time.Time)
	for _, failure := range status.Failures {
		// A refused save counts for as long as its content is kept.
		if failure.Op != string(journal.Put) && failure.Time.After(synced) {
			health.Refusals++
		}
	}
	return health
}

// reach makes one request. That goes on if ctx ends, as it may be waiting for a password to be typed.
func (s *server) reach(ctx context.Context) error {
	result := make(chan error, 1)
	go func() { result <- s.FS.Client().Connect(context.WithoutCancel(ctx)) }()
	select {
	case err := <-result:
		return err
	case <-ctx.Done():
		return fmt.Errorf("no answer within %v", statusQuotaWait)
	}
}
