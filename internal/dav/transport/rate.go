package transport

import (
	"net/http"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"
)

const (
	// stepsPerSecond is how finely a limited transfer is paced.
	stepsPerSecond = 20
	largestStep    = 256 << 10
)

// rateLimit is the user's limit on the content that goes one way, for all requests together.
type rateLimit struct {
	limiter *rate.Limiter
	// step is how many bytes go between two waits, or 0 if there is no limit.
	step atomic.Int64
}

func newRateLimit() *rateLimit { return &rateLimit{limiter: rate.NewLimiter(rate.Inf, largestStep)} }

func (l *rateLimit) set(perSecond int64) {
	if perSecond <= 0 {
		l.step.Store(0)
		return
	}
	step := min(max(perSecond/stepsPerSecond, 1), largestStep)
	l.limiter.SetLimit(rate.Limit(perSecond))
	l.limiter.SetBurst(int(max(step, perSecond/stepsPerSecond)))
	l.step.Store(step)
}

// SetRates limits the bytes of content a second. 0 means no limit.
func (c *Conn) SetRates(upload, download int64) {
	c.upload.set(upload)
	c.download.set(download)
}

// limitOf returns the limit that applies to the content of a request or its reply now, or nil.
func (c *Conn) limitOf(req *Request) *rateLimit {
	switch {
	case req.Download > 0 && c.download.step.Load() > 0:
		return c.download
	case req.Size != 0 && (req.Method == http.MethodPut || req.Method == http.MethodPatch) && c.upload.step.Load() > 0:
		return c.upload
	}
	return nil
}

// paced moves a part of p, and waits for as long as the limit asks.
func (x *exchange) paced(limit *rateLimit, p []byte, move func([]byte) (int, error)) (int, error) {
	if x.client.limitOf(x.req) != limit {
		return move(p)
	}
	n, err := move(p[:min(int64(len(p)), max(limit.step.Load(), 1))])
	for owed := n; owed > 0 && x.ctx.Err() == nil; {
		part := min(owed, limit.limiter.Burst()) // the limit may have been lowered meanwhile
		x.holdBack(limit.limiter.ReserveN(time.Now(), part).Delay())
		owed -= part
	}
	return n, err
}

// holdBack waits without that counting as the server's silence.
func (x *exchange) holdBack(d time.Duration) {
	const tick = 100 * time.Millisecond
	for until := time.Now().Add(d); x.client.limitOf(x.req) != nil; {
		x.extend(x.client.Timeout)
		left := time.Until(until)
		if left <= 0 || x.client.Sleep(x.ctx, min(left, tick), nil) != nil {
			return
		}
	}
}
