package auth

import (
	"context"
	"log/slog"
	"sync/atomic"
	"time"
)

const (
	firstPause   = 15 * time.Second
	longestPause = 10 * time.Minute
	probeTimeout = 10 * time.Second
)

// guard keeps rejected credentials from being offered again and again, which gets accounts
// locked and addresses banned. After a rejection it lets one probe through per pause.
type guard struct {
	probe  func(context.Context) (rejected bool)
	logger *slog.Logger
	now    func() time.Time
	// shut is set while the credentials are in doubt.
	shut atomic.Bool

	// turn is a mutex that a cancelled request can stop waiting for. It guards the rest.
	turn  chan struct{}
	pause time.Duration
	until time.Time
	// told is whether the log has mentioned this pause.
	told bool
}

func newGuard(probe func(context.Context) bool, logger *slog.Logger) *guard {
	return &guard{probe: probe, logger: logger, now: time.Now, turn: make(chan struct{}, 1)}
}

// admit reports whether a request may be sent.
func (g *guard) admit(ctx context.Context) bool {
	if g.shut.Load() {
		g.inTurn(ctx, func() {
			if g.shut.Load() && !g.now().Before(g.until) {
				g.check(ctx)
			}
			if g.shut.Load() && !g.told {
				g.told = true
				g.logger.Warn("the server rejects the credentials; if they have changed, mount again with the new ones",
					"next_try", g.until.Format(time.TimeOnly))
			}
		})
		return !g.shut.Load()
	}
	return true
}

// rejected takes in a 401. Servers also give one for a single forbidden folder, so only the
// answer for the base URL counts.
func (g *guard) rejected(ctx context.Context, atBase bool) {
	g.inTurn(ctx, func() {
		switch {
		case g.shut.Swap(true):
		case atBase:
			g.startPause()
		default:
			g.check(ctx)
		}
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

func (g *guard) check(ctx context.Context) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), probeTimeout)
	defer cancel()
	if g.probe(ctx) {
		g.startPause()
		return
	}
	g.pause = 0
	g.shut.Store(false)
}

func (g *guard) startPause() {
	g.pause = min(max(firstPause, 2*g.pause), longestPause)
	g.until, g.told = g.now().Add(g.pause), false
}
