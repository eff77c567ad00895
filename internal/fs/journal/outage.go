package journal

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/davfs/davfs/davclient"
)

// rootCheck is how long the server gets to show that it is up.
const rootCheck = 2 * time.Second

// orOutage decides whether a failure is the server's verdict on this change, which ends the entry,
// or says only that the server cannot be reached, which leaves it queued. A captive portal, or a
// login that fails for a while, must not empty the queue, so it goes by whether the root can be read.
func (d *delivery) orOutage(ctx context.Context, err error) error {
	if err == nil || ctx.Err() != nil || errors.Is(err, davclient.ErrUnreachable) || isVerdict(err) || !d.unwatched() {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, rootCheck)
	defer cancel()
	if _, rootErr := d.client.Stat(ctx, ""); rootErr != nil {
		return fmt.Errorf("%w: %w", davclient.ErrUnreachable, err)
	}
	return err
}

func isVerdict(err error) bool {
	if errors.Is(err, davclient.ErrDenied) || errors.Is(err, davclient.ErrNotDAV) {
		return false
	}
	_, answered := errors.AsType[*davclient.StatusError](err)
	verdicts := []error{ErrConflict, ErrNotEmpty, ErrShortStore, ErrIncomplete, davclient.ErrExists, davclient.ErrNotFound, davclient.ErrUnsupported}
	return answered || slices.ContainsFunc(verdicts, func(verdict error) bool { return errors.Is(err, verdict) })
}
