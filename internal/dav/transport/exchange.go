package transport

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptrace"
	"net/textproto"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/davfs/davfs/internal/dav/fault"
)

const (
	// timePerByte is the time that each byte moved buys, so a reply that drips slower than
	// 250 bytes a second is a stall.
	timePerByte = 4 * time.Millisecond
	// longestProcessing is how long 102 replies can keep a request alive.
	longestProcessing = 6 * time.Hour
	// unservedAfter is how long a new connection may be ignored before we make room for it.
	unservedAfter = time.Second
)

// ErrStalled means that a request has made no progress for too long.
var ErrStalled = fmt.Errorf("the server stopped answering: %w", os.ErrDeadlineExceeded)

// exchange is one request and its reply on the wire. It holds a share of the connection budget,
// and cancels the request when it stops making progress.
type exchange struct {
	client *Conn
	req    *Request
	ticket *ticket
	caller context.Context
	ctx    context.Context
	cancel context.CancelCauseFunc
	began  time.Time
	finish func() // may be called more than once
	// bodySent is how much of the request's body has been handed to the transport.
	bodySent atomic.Int64

	mu        sync.Mutex // guards the rest
	timer     *time.Timer
	deadline  time.Time
	progress  time.Time
	newConn   bool  // the connection has not served a request before
	waiting   bool  // there is a connection, and no byte of a reply yet
	written   bool  // the whole request has gone out
	continued bool  // the server sent 100 Continue
	madeRoom  bool  // the budget was lowered on this request's account
	bodyErr   error // from reading the request body, a local failure
}

// begin waits for a share of the connection budget.
func (c *Conn) begin(ctx context.Context, req *Request) (*exchange, error) {
	t, err := c.awaitTicket(ctx, req)
	if err != nil {
		return nil, err
	}
	now := time.Now()
	x := &exchange{client: c, req: req, ticket: t, caller: ctx, began: now, progress: now, deadline: now.Add(c.Timeout)}
	x.ctx, x.cancel = context.WithCancelCause(httptrace.WithClientTrace(ctx, x.trace()))
	unhook := context.AfterFunc(c.Alive, func() { x.cancel(fault.ErrClosed) })
	if IsRead(req.Method) {
		context.AfterFunc(t.evicted, func() { x.cancel(errEvicted) })
	}
	c.health.began()
	x.mu.Lock()
	defer x.mu.Unlock()
	x.timer = time.AfterFunc(min(c.Timeout/4, unservedAfter), x.check)
	x.finish = sync.OnceFunc(func() {
		unhook()
		x.cancel(nil)
		x.timer.Stop()
		c.health.ended()
		c.slots.release(t)
	})
	return x, nil
}

func (c *Conn) awaitTicket(ctx context.Context, req *Request) (*ticket, error) {
	if c.Alive.Err() != nil {
		return nil, fault.ErrClosed
	}
	promoted := promotion(ctx)
	t, queued := c.slots.enqueue(req.Priority, promoted, load{req.Download, c.limitOf(req)}), time.Now()
	// A queue that moves is no stall, however long it is.
	ticker := time.NewTicker(min(c.Timeout, regrowInterval))
	defer ticker.Stop()
	var err error
	for err == nil {
		select {
		case <-t.granted:
			return t, nil
		case <-promoted:
			c.slots.promote(t)
			promoted = nil
		case <-ticker.C:
			c.slots.regrow()
			if time.Since(queued) >= c.Timeout && time.Since(c.health.lastHeard()) >= c.Timeout {
				err = &fault.BrokenError{Cause: fmt.Errorf("%v: %w", req, ErrStalled), LastProgress: queued}
			}
		case <-ctx.Done():
			err = ctx.Err()
		case <-c.Alive.Done():
			err = fault.ErrClosed
		}
	}
	c.slots.release(t)
	return nil, err
}

func (x *exchange) trace() *httptrace.ClientTrace {
	note := func(update func()) {
		x.mu.Lock()
		defer x.mu.Unlock()
		update()
	}
	return &httptrace.ClientTrace{
		GetConn:              func(string) { note(func() { x.newConn, x.waiting, x.written = true, false, false }) },
		GotConn:              func(info httptrace.GotConnInfo) { note(func() { x.newConn, x.waiting = !info.Reused, true }) },
		WroteRequest:         func(httptrace.WroteRequestInfo) { note(func() { x.written = true }) },
		GotFirstResponseByte: func() { note(func() { x.newConn, x.waiting = false, false }) },
		Got100Continue:       func() { note(func() { x.continued, x.waiting = true, true }) },
		Got1xxResponse: func(code int, header textproto.MIMEHeader) error {
			note(func() { x.waiting = true })
			if code == http.StatusProcessing && !IsRead(x.req.Method) && time.Since(x.began) < longestProcessing {
				x.extend(x.client.Timeout)
				reportInterim(x.caller, header.Get("Status-URI"))
			}
			return nil
		},
	}
}

// extend notes progress that is worth d of further waiting.
func (x *exchange) extend(d time.Duration) {
	x.client.health.moved()
	x.mu.Lock()
	defer x.mu.Unlock()
	x.progress = time.Now()
	x.deadline = x.progress.Add(min(max(x.deadline.Sub(x.progress), 0)+d, x.client.Timeout))
}

func (x *exchange) moved(n int) {
	if n > 0 {
		x.extend(time.Duration(n) * timePerByte)
	}
}

func (x *exchange) check() {
	c := x.client
	away, futileAt := c.AwayCause() != nil, c.health.futileAt()
	x.mu.Lock()
	defer x.mu.Unlock()
	if x.ctx.Err() != nil {
		return
	}
	deadline := x.deadline
	if x.written && x.waiting && !away {
		// The server has the request and answers others, so it is probably at work.
		deadline = deadline.Add(x.req.Patience)
	}
	if x.progress.Before(futileAt.Add(-probeGrace)) {
		deadline = earliest(deadline, futileAt)
	}
	if !time.Now().Before(deadline) || away && IsImpatient(x.caller) {
		x.cancel(ErrStalled)
		return
	}
	if x.seemsDead() {
		x.cancel(errDeadConnection)
		go c.closeIdleConnections()
		return
	}
	interval := min(c.Timeout/4, unservedAfter)
	if x.newConn && x.waiting && time.Since(x.progress) >= interval && c.health.lastHeard().After(x.began) {
		// A server with few workers leaves extra connections unserved while ours hold them all.
		if x.madeRoom = x.madeRoom || c.slots.keptWaiting(x.ticket); x.madeRoom {
			c.slots.yieldConnection()
			go c.closeIdleConnections()
		}
	}
	// net/http also calls a connection reused that has only lain in its pool, and may be unserved too.
	if silence := time.Since(c.health.lastHeard()); silence >= suspectAfter || x.waiting && IsRead(x.req.Method) && silence >= interval {
		go c.closeIdleConnections()
	}
	x.timer.Reset(min(interval, time.Until(deadline)))
}

// failure says what an error from the transport, or from reading the reply, means.
func (x *exchange) failure(err error, replyBegan bool) error {
	x.mu.Lock()
	defer x.mu.Unlock()
	cause := context.Cause(x.ctx)
	switch {
	case x.caller.Err() != nil:
		return x.caller.Err()
	case errors.Is(cause, fault.ErrClosed):
		return fault.ErrClosed
	case errors.Is(cause, errEvicted):
		return &fault.BrokenError{Cause: fmt.Errorf("%v: %w", x.req, errEvicted), LastProgress: x.progress}
	case x.bodyErr != nil:
		return fmt.Errorf("%v: reading the content to send: %w", x.req, x.bodyErr)
	case errors.Is(cause, ErrStalled):
		err = cause
	case !networkFailure(err, x.waiting || replyBegan):
		err = fmt.Errorf("%v: %w", x.req, err)
		x.client.health.failed(err)
		return err
	case x.newConn:
		x.client.slots.pushedBack(x.ticket)
	}
	broken := &fault.BrokenError{Cause: fmt.Errorf("%v: %w", x.req, err), LastProgress: x.progress}
	x.client.health.failed(broken)
	return broken
}
