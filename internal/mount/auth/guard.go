package auth

import (
	"context"
	"sync/atomic"
	"time"
)

const (
	firstPause   = 15 * time.Second
	longestPause = 10 * time.Minute
	probeTimeout = 10 * time.Second
)

// guard keeps rejected credentials from being offered again and again, which gets accounts
// locked and addresses banned. After a rejection it lets one probe through per pause, and one for
// each new password.
type guard struct {
	probe func(context.Context) (rejected bool)
	login *login
	now   func() time.Time
	// shut is set while the credentials are in doubt.
	shut atomic.Bool
	// since is when the server began to reject them, or nil if it does not.
	since atomic.Pointer[time.Time]

	// turn is a mutex that a cancelled request can stop waiting for. It guards the rest.
	turn  chan struct{}
	pause time.Duration
	until time.Time
	// told is whether the log has mentioned this pause.
	told bool
}

func newGuard(probe func(context.Context) bool, l *login) *guard {
	return &guard{probe: probe, login: l, now: time.Now, turn: make(chan struct{}, 1)}
}

// admit reports whether a request may be sent.
func (g *guard) admit(ctx context.Context) bool {
	if g.shut.Load() {
		g.inTurn(ctx, func() {
			if g.shut.Load() {
				g.retry(ctx)
			}
			if g.shut.Load() && !g.told {
				g.told = true
				g.login.logger.Warn("the server rejects the credentials; if they have changed, put the new ones in the secrets file or behind password_command",
					"login", g.login.source.explain(), "next_try", g.until.Format(time.TimeOnly))
			}
		})
		return !g.shut.Load()
	}
	return true
}

// retry probes if the pause is over, or there is a new password.
func (g *guard) retry(ctx context.Context) {
	due := !g.now().Before(g.until)
	if renewed := g.login.renew(ctx, due); renewed || due {
		g.conclude(g.rejects(ctx))
	}
}

// rejected takes in a 401 for a request that was sent after that many renewals. Servers also give one
// for a single forbidden folder, so only the answer for the base URL counts.
func (g *guard) rejected(ctx context.Context, atBase bool, renewals int64) {
	g.inTurn(ctx, func() {
		if g.login.renewals.Load() != renewals || g.shut.Swap(true) {
			return
		}
		rejected := atBase || g.rejects(ctx)
		// A password that has never worked was fetched only just now.
		if rejected && g.login.proven.Load() && g.login.renew(ctx, true) {
			rejected = g.rejects(ctx)
		}
		g.conclude(rejected)
	})
}

func (g *guard) inTurn(ctx context.Context, f func()) {
	select {
	case g.turn <- struct{}{}:
		defer func() { <-g.turn }()
		f()
	case <-ctx.Done():
	}
}

func (g *guard) rejects(ctx context.Context) bool {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), probeTimeout)
	defer cancel()
	return g.probe(ctx)
}

// conclude starts the next pause, or lets requests through again.
func (g *guard) conclude(rejected bool) {
	if !rejected {
		g.pause = 0
		g.since.Store(nil)
		g.shut.Store(false)
		return
	}
	g.pause = min(max(firstPause, 2*g.pause), longestPause)
	g.until, g.told = g.now().Add(g.pause), false
	g.since.CompareAndSwap(nil, new(g.now()))
}
