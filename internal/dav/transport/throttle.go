package transport

import (
	"context"
	"math/rand/v2"
	"time"

	"github.com/davfs/davfs/internal/dav/fault"
)

const (
	// longestThrottling is how long one request is repeated before its caller hears of it.
	longestThrottling = 5 * time.Second
	// lookLasts is the same for a Perishable request.
	lookLasts = 1500 * time.Millisecond
)

// outlastThrottling repeats the one request that the server has put off. If the caller began again
// instead, a change of several requests might never get past a limit on their rate.
func (c *Conn) outlastThrottling(ctx context.Context, req *Request) (*Response, error) {
	patience := min(c.Timeout/2, longestThrottling)
	if req.Perishable {
		patience = min(patience, lookLasts)
	}
	deadline, mayHaveActed := time.Now().Add(patience), false
	for backoff := FirstBackoff; ; backoff = min(2*backoff, time.Second) {
		resp, err := c.follow(ctx, req)
		pause := fault.RetryAfter(err) + jitter(backoff)
		if !fault.Throttled(err) || promotion(ctx) != nil || c.AwayCause() != nil || pause > time.Until(deadline) {
			if mayHaveActed && fault.Refusal(err) != nil && !fault.MayHaveActed(err) {
				err = &fault.BrokenError{Cause: err} // our own first request may be why it is refused
			}
			return resp, err
		}
		mayHaveActed = mayHaveActed || !IsRead(req.Method) && fault.MayHaveActed(err)
		if err := c.Sleep(ctx, pause, nil); err != nil {
			return nil, err
		}
	}
}

func jitter(backoff time.Duration) time.Duration { return backoff/2 + rand.N(backoff/2+1) }
