package fusefs

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/task"
)

// ErrPanic means that a mount was ended by a panic, whose stack is in the log. Changes that were
// acknowledged are on the server or in the state folder, as after kill -9.
var ErrPanic = errors.New("the mount ended in a panic")

// cleanupGrace bounds the clean-up after a panic, which may have left a mutex held.
const cleanupGrace = 5 * time.Second

// panics collects the panics of one embedded mount.
type panics struct {
	none   context.Context //nolint:containedctx // it ends with the first panic
	report task.OnPanic
}

func newPanics(logger *slog.Logger) *panics {
	none, cancel := context.WithCancelCause(context.Background())
	return &panics{none: none, report: func(p *task.PanicError) {
		cancel(fmt.Errorf("%w: %s", ErrPanic, p.Cause))
		logPanic(logger, p)
	}}
}

func logPanic(logger *slog.Logger, p *task.PanicError) {
	logger.Error("panic", "cause", p.Cause, "stack", p.Stack)
}

func (p *panics) err() error { return context.Cause(p.none) }

// outlive runs a clean-up, but does not wait long for it once there has been a panic.
func (p *panics) outlive(cleanUp func() error) error {
	var err error
	done := make(chan struct{})
	go func() {
		defer close(done)
		defer p.report.Catch()
		err = cleanUp()
	}()
	select {
	case <-done:
	case <-p.none.Done():
	}
	select {
	case <-done:
		return errors.Join(p.err(), err)
	case <-time.After(cleanupGrace):
		return fmt.Errorf("%w; its state folder may stay in use until the program ends", p.err())
	}
}

// guardedTransport catches the panics of the program's HTTP client, on whatever goroutine.
type guardedTransport struct {
	*davclient.Transport
	report task.OnPanic
}

func (t guardedTransport) RoundTrip(req *http.Request) (_ *http.Response, err error) {
	// As for a broken connection, a change stays queued and is not taken as refused.
	err = io.ErrUnexpectedEOF //nolint:wastedassign // a panic returns it
	defer t.report.Catch()
	return t.Transport.RoundTrip(req)
}
