package journal

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/dav/fault"
)

const (
	// rootCheck is how long the server gets to show that it is up.
	rootCheck = 2 * time.Second
	// stallPause is the rest between rounds of tries at a server that is away.
	stallPause = 500 * time.Millisecond
	// minRound spaces out rounds that fail at once, as on a wrong certificate.
	minRound = 3 * time.Second
	// mostFailedRounds is how many runs in a row an entry may fail while the server answers other
	// requests. One that is only put off gets mostThrottledRounds.
	mostFailedRounds, mostThrottledRounds = 5, 60
)

// errMustWait means that an entry has not been sent, and is to run again later.
var errMustWait = fmt.Errorf("%w for now", davclient.ErrUnreachable)

// settle decides whether a run's failure ends its entry. It does unless the server is away: a captive
// portal, or a login that fails for a while, must not empty the queue. And nothing else keeps an
// entry queued for ever.
func (j *Journal) settle(e *Entry, result Result) {
	err := result.Err
	unreachable := errors.Is(err, davclient.ErrUnreachable)
	var unwatched, over, away bool
	j.locked(func() { unwatched = e.unwatched() })
	switch {
	case err == nil || e.unfit() != nil:
		over = true
	case j.ctx.Err() != nil || errors.Is(err, errMustWait):
	case !unreachable && (isVerdict(err) || !unwatched):
		over = true
	case unreachable && j.away() || !j.rootAnswers():
		away, e.failedRounds = true, 0
		if !unreachable {
			err = fmt.Errorf("%w: %w", davclient.ErrUnreachable, err)
		}
	case !unreachable:
		over = true
	default:
		e.failedRounds++
		status := fault.Refusal(err)
		if over = e.failedRounds >= mostThrottledRounds || e.failedRounds >= mostFailedRounds && (status == nil || !fault.Throttled(status)); over {
			result.Err = fmt.Errorf("the server answers, but keeps failing this change: %s", err.Error())
		}
	}
	if over {
		if e.unfit() == nil {
			j.locked(j.endOutage)
		}
		j.finish(e, result)
		return
	}
	for _, dropped := range j.stall(e, err, away) {
		j.finish(dropped, Result{Err: err})
	}
}

func (j *Journal) away() bool { return j.link.Client != nil && j.link.Client.AwayCause() != nil }

func (j *Journal) rootAnswers() bool {
	ctx, cancel := context.WithTimeout(j.ctx, rootCheck)
	defer cancel()
	_, err := j.link.Client.Stat(ctx, "")
	return err == nil
}

func isVerdict(err error) bool {
	if errors.Is(err, davclient.ErrDenied) || errors.Is(err, davclient.ErrNotDAV) {
		return false
	}
	_, answered := errors.AsType[*davclient.StatusError](err)
	verdicts := []error{ErrConflict, ErrNotEmpty, ErrShortStore, ErrIncomplete, davclient.ErrExists, davclient.ErrNotFound, davclient.ErrUnsupported}
	return answered || slices.ContainsFunc(verdicts, func(verdict error) bool { return errors.Is(err, verdict) })
}

// outage holds the queue while the server is away, so that its length costs nothing. One entry at a
// time tries whether the server is back. It is guarded by mu.
type outage struct {
	on bool
	// mayTry lets one entry start.
	mayTry bool
	timer  *time.Timer
}

func (o *outage) lets() bool {
	lets := !o.on || o.mayTry
	o.mayTry = false
	return lets
}

func (j *Journal) beginOutage() {
	if j.outage.on {
		return
	}
	j.outage.on = true
	wasAway, tried := j.away(), time.Now()
	var timer *time.Timer
	timer = time.AfterFunc(stallPause, func() {
		j.mu.Lock()
		defer j.mu.Unlock()
		if j.outage.timer != timer || j.ctx.Err() != nil {
			return
		}
		away := j.away()
		if wasAway && !away || time.Since(tried) >= minRound {
			tried = time.Now()
			j.tryServer()
		}
		wasAway = away
		timer.Reset(stallPause)
	})
	j.outage.timer = timer
}

// tryServer starts an entry, unless an outage has one under way already.
func (j *Journal) tryServer() {
	j.outage.mayTry = len(j.inFlight) == 0 || !j.away()
	j.dispatch()
}

func (j *Journal) endOutage() {
	if j.outage.on {
		j.outage.timer.Stop()
		j.outage = outage{}
		j.dispatch()
	}
}
