package call

import (
	"context"
	"errors"
	"fmt"

	"github.com/davfs/davfs/davclient"
)

// A caller with write-back is offline while the server is away. Its changes are then all queued, also
// those that it would otherwise have the server confirm, and what needs the server fails at once.

// ErrAway ends a wait for the server when the caller can do without it.
var ErrAway = fmt.Errorf("%w: it is away", davclient.ErrUnreachable)

// IgnoreAway turns ErrAway into success.
func IgnoreAway(err error) error {
	if errors.Is(err, ErrAway) {
		return nil
	}
	return err
}

// Away reports whether the server is known to be unreachable.
func (r *Runner) Away() bool { return r.client.AwayCause() != nil }

// AwayError says why the server is away, or is nil.
func (r *Runner) AwayError() error {
	if cause := r.client.AwayCause(); cause != nil {
		return fmt.Errorf("%w: %s", davclient.ErrUnreachable, cause.Error())
	}
	return nil
}

// Online reports whether the caller's change can be put to the server before the call returns.
func (r *Runner) Online(ctx context.Context) bool { return r.Waits(ctx) || !r.Away() }

// Confirmed runs a change that only the server can vouch for, and so awaits it if the caller is online.
// If the server turns out to be away, it runs it again to be queued.
func (r *Runner) Confirmed(ctx context.Context, change func(awaited bool) error) error {
	online := r.Online(ctx)
	err := change(online)
	if online && errors.Is(err, davclient.ErrUnreachable) && !r.Waits(ctx) {
		return change(false)
	}
	return err
}

// UnlessAway runs work that can be done without. It returns ErrAway if the server is, or comes to be, away.
func (r *Runner) UnlessAway(ctx context.Context, work func(context.Context) error) error {
	away := r.client.Away()
	if r.Away() {
		return ErrAway
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	go func() {
		select {
		case <-away:
			cancel(ErrAway)
		case <-ctx.Done():
		}
	}()
	err := work(ctx)
	if errors.Is(err, davclient.ErrUnreachable) && r.Away() || err != nil && errors.Is(context.Cause(ctx), ErrAway) {
		return ErrAway
	}
	return err
}

// UnlessOffline is UnlessAway for a caller whose changes are written back. Any other needs the server.
func (r *Runner) UnlessOffline(ctx context.Context, work func(context.Context) error) error {
	if r.Waits(ctx) {
		return work(ctx)
	}
	return r.UnlessAway(ctx, work)
}
