package control

import (
	"context"
	"time"

	"github.com/davfs/davfs/internal/base/report"
	"github.com/davfs/davfs/internal/fs/pins"
)

// PinProgress is how far a new pin has got.
type PinProgress struct {
	// Pinned means that the pin exists, whatever becomes of the call. Until then it is being measured.
	Pinned                               bool
	Files, Bytes, LocalFiles, LocalBytes int64
}

// Pin pins a path and returns when all of it is local.
func (c *Client) Pin(ctx context.Context, path string, progress func(PinProgress)) error {
	_, err := c.call(ctx, request{Op: opPin, Path: path}, func(_ *connection, r reply) error {
		progress(r.Pinning)
		return nil
	})
	return err
}

// Unpin ends the pin of exactly that path.
func (c *Client) Unpin(ctx context.Context, path string) error {
	return c.change(ctx, request{Op: opUnpin, Path: path}, nil)
}

// Pins lists the pins without a request to the server.
func (c *Client) Pins(ctx context.Context) ([]report.Pin, error) {
	r, err := c.call(ctx, request{Op: opPins}, nil)
	return r.Pins, err
}

// Watch calls tell with the changes at and below a path, until ctx ends or tell fails. Its first
// call has none, and means that all later ones will be told.
func (c *Client) Watch(ctx context.Context, path string, tell func([]report.NameChange) error) error {
	_, err := c.call(ctx, request{Op: opWatch, Path: path}, func(_ *connection, r reply) error { return tell(r.Changes) })
	return err
}

func (s *server) pin(ctx context.Context, path string, out *replier) error {
	var p pins.Progress
	done := make(chan error, 1)
	go func() { done <- s.FS.Pins.Add(ctx, path, &p) }()
	// A caller that has gone ends ctx, and a suspended one holds up only this loop.
	send := func() {
		_ = out.send(reply{Pinning: PinProgress{p.Pinned.Load(), p.Files.Load(), p.Bytes.Load(), p.LocalFiles.Load(), p.LocalBytes.Load()}})
	}
	ticker := time.NewTicker(progressInterval)
	defer ticker.Stop()
	for {
		select {
		case err := <-done:
			send()
			return err
		case <-ticker.C:
			send()
		}
	}
}

func (s *server) watch(ctx context.Context, path string, out *replier) error {
	return s.FS.Changes.Watch(ctx, path, func(found []report.NameChange) error { return out.send(reply{Changes: found}) })
}
