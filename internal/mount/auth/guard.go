package auth

import (
	"context"
	"sync/atomic"
	"time"
)

const (
	firstPause   = 15 * time.Second
	longestPause = 10 * time.Minute
	// probeTimeout allows for a server that delays its answer to a wrong password on purpose.
	probeTimeout = 2 * time.Minute
	// slowLogin is the wait from which a request that was given up may have been meeting such a delay.
	slowLogin = 2 * time.Second
)

// loginAnswer is what the server makes of the credentials.
type loginAnswer uint8

const (
	noAnswer loginAnswer = iota
	loginAccepted
	loginRejected
)

// guard keeps rejected credentials from being offered again and again, which gets accounts
// locked and addresses banned. After a rejection it lets one probe through per pause, and one for
// each new password.
type guard struct {
	probe func(context.Context) loginAnswer
	login *login
	now   func() time.Time
	// shut is set while the credentials are in doubt.
	shut atomic.Bool
	// waiting is set while a probe waits for an answer that a request did not wait for.
	waiting atomic.Bool
	// since is when the server began to reject them, or nil if it does not.
	since atomic.Pointer[time.Time]

	// turn is a mutex that a cancelled request can stop waiting for. It guards the rest.
	turn  chan struct{}
	pause time.Duration
	until time.Time
	// told is whether the log has mentioned this pause.
	told bool
}

func newGuard(probe func(context.Context) loginAnswer, l *login) *guard {
	return &guard{probe: probe, login: l, now: time.Now, turn: make(chan struct{}, 1)}
}

// admit reports whether a request may be sent.
func (g *guard) admit(ctx context.Context) bool {
	if g.shut.Load() {
		g.inTurn(ctx, func(ctx context.Context) {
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
		g.conclude(g.ask(ctx) != loginAccepted)
	}
}

// rejected takes in a 401 for a request that was sent after that many renewals. Servers also give one
// for a single forbidden folder, so only the answer for the base URL counts.
func (g *guard) rejected(ctx context.Context, atBase bool, renewals int64) {
	g.inTurn(ctx, func(ctx context.Context) {
		if g.login.renewals.Load() != renewals || g.shut.Swap(true) {
			return
		}
		rejected := atBase || g.ask(ctx) != loginAccepted
		// A password that has never worked was fetched only just now.
		if rejected && g.login.proven.Load() && g.login.renew(ctx, true) {
			rejected = g.ask(ctx) != loginAccepted
		}
		g.conclude(rejected)
	})
}

// unanswered takes in a request that was given up. If callers always gave up before the rejection
// came, each of their tries would be one more failed login.
func (g *guard) unanswered(ctx context.Context) {
	if g.waiting.Swap(true) {
		return
	}
	ctx, renewals := context.WithoutCancel(ctx), g.login.renewals.Load()
	go func() {
		defer g.waiting.Store(false)
		if g.ask(ctx) == loginRejected {
			g.rejected(ctx, true, renewals)
		}
	}()
}

// inTurn lets f run to its end, also if the caller stops waiting.
func (g *guard) inTurn(ctx context.Context, f func(context.Context)) {
	select {
	case g.turn <- struct{}{}:
	case <-ctx.Done():
		return
	}
	done := make(chan struct{})
	go func() {
		defer close(done)
		defer func() { <-g.turn }()
		f(context.WithoutCancel(ctx))
	}()
	select {
	case <-done:
	case <-ctx.Done():
	}
}

func (g *guard) ask(ctx context.Context) loginAnswer {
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
