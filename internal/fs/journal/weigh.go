package journal

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/davfs/davfs/davclient"
)

// rootCheck is how long the server gets to show that it is up.
const rootCheck = 2 * time.Second

// weigh decides whether a failure is the server's verdict on this change, which ends the entry, or
// says only that the server cannot be reached, which leaves it queued. Where that is not plain, it
// goes by whether the root can be read.
func (d *delivery) weigh(ctx context.Context, err error) error {
	rootAnswers := func() bool {
		ctx, cancel := context.WithTimeout(ctx, rootCheck)
		defer cancel()
		_, err := d.client.Stat(ctx, "")
		return err == nil
	}
	status, answered := errors.AsType[*davclient.StatusError](err)
	switch {
	case err == nil || ctx.Err() != nil:
	// A request that always fails would otherwise hold up all that is behind it for good.
	case errors.Is(err, davclient.ErrUnreachable):
		fault := answered && (status.Code == http.StatusInternalServerError || status.Code == http.StatusBadGateway && status.Method == "MOVE")
		if fault && rootAnswers() {
			return errors.New("the server keeps failing: " + status.Error()) // not wrapped, or it would count as passing
		}
	// A captive portal, or a login that fails for a while, must not empty the queue.
	case d.unwatched() && (errors.Is(err, davclient.ErrDenied) || errors.Is(err, davclient.ErrNotDAV) || !answered && !isVerdict(err)):
		if !rootAnswers() {
			return fmt.Errorf("%w: %w", davclient.ErrUnreachable, err)
		}
	}
	return err
}

func isVerdict(err error) bool {
	verdicts := []error{ErrConflict, ErrNotEmpty, ErrShortStore, ErrIncomplete, davclient.ErrExists, davclient.ErrNotFound, davclient.ErrUnsupported}
	return slices.ContainsFunc(verdicts, func(verdict error) bool { return errors.Is(err, verdict) })
}
