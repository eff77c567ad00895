package proxy

import (
	"context"
	"errors"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"
	"golang.org/x/sys/unix"
)

// burstSize is small beside the window, so that the window slides instead of emptying and refilling.
const burstSize = 128 << 10

// lane is one direction of a connection. Bytes wait out their delay in a kernel pipe and are
// moved by splice, so the proxy takes little CPU from the programs being measured.
type lane struct {
	options  LinkOptions
	from, to *net.TCPConn
	rate     *sharedRate
	silent   *atomic.Bool
}

// sharedRate is one direction of a line. Each connection has one small burst on it at a time, so
// they take turns.
type sharedRate struct {
	perSecond int // 0 for no limit

	mu   sync.Mutex
	free time.Time
}

const (
	sharedBurstSize = 16 << 10
	// catchUp is how late the proxy may be woken without the line losing time.
	catchUp = 20 * time.Millisecond
)

// carry returns when bytes that are handed over now have gone out.
func (r *sharedRate) carry(size int) time.Time {
	now := time.Now()
	if r.perSecond == 0 {
		return now
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.free = later(r.free, now.Add(-catchUp)).Add(time.Duration(size) * time.Second / time.Duration(r.perSecond))
	return later(r.free, now)
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

// burst is bytes in the pipe. Size 0 is the end of the stream.
type burst struct {
	size int
	due  time.Time
}

// run carries bytes until the sender has finished and all of them have arrived.
func (l *lane) run(ctx context.Context, senderDone func()) error {
	var pipe [2]int
	if err := unix.Pipe2(pipe[:], unix.O_CLOEXEC); err != nil {
		return err
	}
	// A user who may not have so large a pipe gets a slower link, not a wrong one.
	_, _ = unix.FcntlInt(uintptr(pipe[1]), unix.F_SETPIPE_SZ, l.options.Window)

	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	window := semaphore.NewWeighted(int64(l.options.Window))
	bursts := make(chan burst, 1024)
	go func() {
		defer close(bursts)
		defer senderDone()
		l.take(ctx, pipe[1], window, bursts)
		_ = unix.Close(pipe[1])
	}()
	err := l.deliver(ctx, pipe[0], window, bursts)
	_ = unix.Close(pipe[0])
	return err
}

func (l *lane) take(ctx context.Context, pipe int, window *semaphore.Weighted, bursts chan<- burst) {
	source, err := l.from.SyscallConn()
	if err != nil {
		return
	}
	most := min(burstSize, l.options.Window)
	if l.rate.perSecond > 0 {
		most = min(most, sharedBurstSize)
	}
	for window.Acquire(ctx, int64(most)) == nil {
		size, err := spliceWhenReady(source.Read, func(socket int) (int64, error) {
			return unix.Splice(socket, nil, pipe, nil, most, unix.SPLICE_F_MOVE)
		})
		if err != nil {
			return
		}
		window.Release(int64(most - size))
		sent := l.rate.carry(size)
		select {
		case bursts <- burst{size, sent.Add(l.options.RTT / 2)}:
		case <-ctx.Done():
			return
		}
		if size == 0 || !sleepUntil(ctx, sent) {
			return
		}
	}
}

func (l *lane) deliver(ctx context.Context, pipe int, window *semaphore.Weighted, bursts <-chan burst) error {
	sink, err := l.to.SyscallConn()
	if err != nil {
		return err
	}
	for b := range bursts {
		if !sleepUntil(ctx, b.due) {
			return ctx.Err()
		}
		if l.silent.Load() {
			<-ctx.Done()
			return ctx.Err()
		}
		if b.size == 0 {
			return l.to.CloseWrite()
		}
		for left := b.size; left > 0; {
			sent, err := spliceWhenReady(sink.Write, func(socket int) (int64, error) {
				return unix.Splice(pipe, nil, socket, nil, left, unix.SPLICE_F_MOVE)
			})
			if err != nil {
				return err
			}
			left -= sent
		}
		// The acknowledgement takes the other half of the round trip.
		time.AfterFunc(time.Until(b.due.Add(l.options.RTT/2)), func() { window.Release(int64(b.size)) })
	}
	return net.ErrClosed
}

// spliceWhenReady repeats move until the socket behind poll is ready for it.
func spliceWhenReady(poll func(func(uintptr) bool) error, move func(socket int) (int64, error)) (int, error) {
	var moved int64
	var moveErr error
	err := poll(func(socket uintptr) bool {
		for {
			if moved, moveErr = move(int(socket)); !errors.Is(moveErr, unix.EINTR) {
				return !errors.Is(moveErr, unix.EAGAIN)
			}
		}
	})
	return int(moved), errors.Join(err, moveErr)
}
