package transport

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/davfs/davfs/internal/dav/fault"
)

// absenceTrusted is how long after a success an expected 404 is believed as it stands.
const absenceTrusted = time.Second

var errJustBack = errors.New("the server has only just come back")

// ConfirmAbsence returns notFound only if the root answers. A proxy that has lost its backend says
// 404 to everything, and that is an outage.
func (c *Conn) ConfirmAbsence(ctx context.Context, req *Request, notFound error) error {
	lastSuccess, failing := c.health.lastResults()
	switch purposeOf(ctx) {
	case connecting:
		return notFound
	case probing:
		return c.RootMissing(notFound)
	case expectingAbsence:
		if !failing && time.Since(lastSuccess) < absenceTrusted {
			return notFound
		}
	case ordinary:
	}
	switch err := c.probe(ctx); {
	case fault.IsTransient(err):
		return &fault.BrokenError{Cause: fmt.Errorf("%v: %s", req, err.Error())}
	case err != nil && (fault.Refusal(err) == nil || fault.Code(err) == http.StatusUnauthorized):
		return err
	case err != nil: // as from a web server's default site
		return c.RootMissing(err)
	case failing:
		return &fault.BrokenError{Cause: fmt.Errorf("%v: %w", req, errJustBack)}
	}
	return notFound
}

// RootMissing records a refusal of the root as a failure of the server, and returns an error that says so.
func (c *Conn) RootMissing(refusal error) error {
	// The cause is not wrapped, since it must not pass for the absence of a file.
	err := &fault.BrokenError{Cause: fmt.Errorf("the mounted folder itself is not found, as when a proxy has lost its server (%s)", refusal.Error())}
	c.health.failed(err)
	return err
}

func (c *Conn) probe(ctx context.Context) error { return c.hooks.Probe(withPurpose(ctx, probing)) }
