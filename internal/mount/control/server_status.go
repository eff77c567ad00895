package control

import (
	"context"
	"fmt"
)

// status describes the mount. If fresh is set it asks the server first, since an idle mount has not.
func (s *server) status(ctx context.Context, fresh bool) Status {
	var trouble error
	if before := s.FS.Status(); fresh && before.Connected {
		ctx, cancel := context.WithTimeout(ctx, statusQuotaWait)
		defer cancel()
		// A transfer shows how the link is, and may leave no room on it for a prompt answer.
		if len(before.Transfers) == 0 {
			trouble = s.reach(ctx)
		}
		if trouble == nil {
			s.meter.Refresh(ctx, statusQuotaAge)
		}
	}
	status := s.FS.Status()
	switch rejected := s.RejectedSince(); {
	case !status.Connected:
	case !rejected.IsZero():
		status.Connected, status.LoginRejected, status.AwaySince = false, true, rejected
		status.ConnectionError = "the server rejects the login; " + s.ExplainLogin()
	case trouble != nil:
		status.Connected, status.ConnectionError = false, trouble.Error()
	}
	return Status{URL: s.URL, Status: status, Quota: s.meter.Last(), Warnings: append(s.Quota.Warnings(), s.Leftovers.Warnings()...)}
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
