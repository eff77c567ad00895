package transport

import (
	"errors"
	"fmt"
	"io"
	"sync/atomic"
	"time"
)

// requestBody reads the content from its start, and counts that as progress.
type requestBody struct {
	x    *exchange
	sent int64
}

func (b *requestBody) Read(p []byte) (int, error) { return b.x.paced(b.x.client.upload, p, b.read) }

func (b *requestBody) read(p []byte) (int, error) {
	req := b.x.req
	if b.sent == req.Size {
		return 0, io.EOF
	}
	if req.Size == UnknownSize {
		return b.readStream(p)
	}
	end := req.Size
	if half := req.Size / 2; req.Midway != nil && b.sent < half {
		end = half
	} else if req.Midway != nil {
		req.Midway()
	}
	p = p[:min(int64(len(p)), end-b.sent)]
	n, err := req.Body.ReadAt(p, b.sent)
	if n < len(p) {
		if err == nil || errors.Is(err, io.EOF) {
			err = fmt.Errorf("it ends after %d of %d bytes", b.sent+int64(n), req.Size)
		}
		b.x.mu.Lock()
		defer b.x.mu.Unlock()
		b.x.bodyErr = err
		return 0, err
	}
	b.sent += int64(n)
	b.x.bodySent.Store(b.sent)
	// The first bytes only fill the kernel's buffer, and say nothing about the server.
	if b.sent > BulkSize {
		b.x.moved(n)
	}
	if req.Progress != nil {
		req.Progress(b.sent)
	}
	return n, nil
}

// readStream does not count a wait for the content as the server's silence.
func (b *requestBody) readStream(p []byte) (int, error) {
	var waiting *time.Timer
	var over atomic.Bool
	ready := make(chan struct{})
	waiting = time.AfterFunc(unservedAfter/4, func() {
		if <-ready; !over.Load() && b.x.ctx.Err() == nil {
			b.x.extend(b.x.client.Timeout)
			waiting.Reset(unservedAfter / 4)
		}
	})
	close(ready)
	n, err := b.x.req.Body.ReadAt(p, b.sent)
	over.Store(true)
	waiting.Stop()
	b.sent += int64(n)
	b.x.moved(n)
	if err != nil && !errors.Is(err, io.EOF) {
		b.x.mu.Lock()
		defer b.x.mu.Unlock()
		b.x.bodyErr = err
	}
	return n, err
}

func (b *requestBody) Close() error { return nil }

// replyBody counts what is read as progress, and ends the exchange when it is closed.
type replyBody struct {
	x    *exchange
	body io.ReadCloser
}

func (b replyBody) Read(p []byte) (int, error) {
	n, err := b.x.paced(b.x.client.download, p, b.body.Read)
	b.x.moved(n)
	b.x.client.slots.received(b.x.ticket, n)
	if err != nil && err != io.EOF { //nolint:errorlint // A wrapped EOF is a broken connection.
		err = b.x.failure(err, true)
	}
	return n, err
}

func (b replyBody) Close() error {
	defer b.x.finish()
	return b.body.Close()
}
