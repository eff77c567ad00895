package write

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"

	"github.com/davfs/davfs/internal/base/ranges"
	"github.com/davfs/davfs/internal/dav/fault"
	"github.com/davfs/davfs/internal/dav/gate"
	"github.com/davfs/davfs/internal/dav/proof"
	"github.com/davfs/davfs/internal/dav/transport"
)

// stream is Parts that go into a side file as one PUT of unknown length, in order and each only once.
type stream struct {
	sideFile
	cancel context.CancelFunc
	// parts hands each to the request's body, and is closed at the end. taken answers when it has gone.
	parts chan part
	taken chan struct{}
	end   func()
	// ended is closed once err is set.
	ended chan struct{}
	err   error
}

type part struct {
	ranges.Range
	progress func(int64)
}

func (st *stream) Shape() (size int64, parallel int) { return PartSize / 4, 1 }

func (st *stream) put(ctx context.Context, body io.ReaderAt) error {
	return st.gate.Apply(ctx, gate.Change{Method: http.MethodPut, Path: st.path(), Locks: st.condition().Locks, Costly: true, Fill: func(req *transport.Request, _ proof.Forms) {
		st.attach(req, Upload{Body: body, Size: transport.UnknownSize})
		req.Priority, req.Patience = transport.Bulk, treePatience*st.wire.Timeout
	}})
}

// Open tries a short stream first, since some servers refuse one, and others store it as an empty file.
// The long one lasts until ctx ends.
func (st *stream) Open(ctx context.Context, _ bool) (ranges.Set, error) {
	err := st.checkRemovable(ctx)
	if err == nil {
		err = st.put(ctx, strings.NewReader(trialOld))
	}
	if err == nil {
		_, err = st.awaitFile(ctx, st.path(), int64(len(trialOld)))
	}
	if err != nil && !Resumable(ctx, err) {
		err = fmt.Errorf("%w: the server takes no upload of unknown length: %s", ErrNoParts, err.Error())
	}
	if err != nil {
		return nil, err
	}
	ctx, st.cancel = context.WithCancel(ctx)
	st.parts, st.taken, st.ended = make(chan part), make(chan struct{}), make(chan struct{})
	st.end = sync.OnceFunc(func() { close(st.parts) })
	go func() {
		defer close(st.ended)
		defer st.cancel()
		body := &streamBody{stream: st, stop: ctx.Done()}
		if err := st.put(ctx, body); err != nil || !body.atEnd() {
			// Whatever the cause, it cannot be tried again.
			st.err = fmt.Errorf("%w: its stream has broken: %s", ErrNoParts, cmp.Or(err, errors.New("the server answered before its end")).Error())
			if errors.Is(err, fault.ErrTooLarge) || errors.Is(err, fault.ErrStorage) || errors.Is(err, fault.ErrQuota) || errors.Is(err, fault.ErrDiskFull) {
				st.err = err
			}
		}
	}()
	return nil, nil
}

func (st *stream) Send(_ context.Context, r ranges.Range, again bool, progress func(int64)) error {
	if again {
		return fmt.Errorf("%w: bytes that had gone into its stream were written again", ErrNoParts)
	}
	select {
	case st.parts <- part{r, progress}:
	case <-st.ended:
		return st.err
	}
	select {
	case <-st.taken:
		return nil
	case <-st.ended:
		return st.err
	}
}

func (st *stream) Discard(ctx context.Context) error {
	if st.cancel != nil {
		st.cancel()
		<-st.ended
	}
	return st.sideFile.Discard(ctx)
}

func (st *stream) join(ctx context.Context, s *save) error {
	st.end()
	select {
	case <-st.ended:
	case <-ctx.Done():
		return ctx.Err()
	}
	if st.err != nil {
		return fault.Unsent(st.err)
	}
	return st.rename(ctx, s)
}

// streamBody waits for each part in turn.
type streamBody struct {
	stream *stream
	stop   <-chan struct{}

	mu       sync.Mutex
	next     int64
	current  part
	finished bool
}

func (b *streamBody) atEnd() bool {
	if !b.mu.TryLock() {
		return false // a read still waits
	}
	defer b.mu.Unlock()
	return b.finished
}

func (b *streamBody) ReadAt(p []byte, off int64) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if between := b.next == b.current.End; between && off == b.next {
		select {
		case next, more := <-b.stream.parts:
			if b.finished = !more; b.finished {
				return 0, io.EOF
			}
			b.current = next
		case <-b.stop:
			return 0, context.Canceled
		}
	}
	if off != b.next || off < b.current.Start || off >= b.current.End {
		return 0, errors.New("a stream can be sent only once, and in order")
	}
	n, err := b.stream.at.Body.ReadAt(p[:min(int64(len(p)), b.current.End-off)], off)
	b.next += int64(n)
	if b.current.progress(b.next - b.current.Start); err != nil {
		return 0, fmt.Errorf("at %d: %s", off, err.Error()) // an EOF here is not the stream's end
	}
	if b.next == b.current.End {
		select {
		case b.stream.taken <- struct{}{}:
		case <-b.stop:
		}
	}
	return n, nil
}
