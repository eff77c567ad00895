package transport

import (
	"math"
	"time"
)

const (
	// smallDownload is the size below which a guess costs too little to hold back.
	smallDownload = 64 << 10
	// leastInFlight is how many bytes may be under way on any line.
	leastInFlight = 512 << 10
	// lineSlack is how long the guesses under way should keep the line busy, beyond two replies' latency.
	lineSlack = 40 * time.Millisecond
	// A sample of the line's rate ends after that much time with a reply arriving, or that many bytes.
	sampleTime  = 100 * time.Millisecond
	sampleBytes = 2 << 20
	// aloneTime is the same for a single reply, which seldom has the line for long.
	aloneTime  = 15 * time.Millisecond
	peakPeriod = 5 * time.Second
)

// line measures the way from the server, to tell how many guessed downloads fill it. More would come
// no sooner: they would slow what a program waits for, and be paid for if it never comes for them.
// Only the time in which a reply is arriving counts, so a slow server or an idle program does not
// make the line look narrow.
type line struct {
	// requests is the downloads under way, and inFlight their whole length: a part of one is of no use.
	requests int
	inFlight int64
	// due is what they have yet to bring.
	due int64
	// arriving is those whose replies have begun.
	arriving int
	// latency is the recent wait for a reply that had no other in its way.
	latency time.Duration

	counted time.Time
	// all is the present sample of the line, and alone that of replies that had it to themselves.
	all, alone sample
	// connectionTime is all's time, counted for each reply.
	connectionTime time.Duration
	// rate and single are the best rates, in bytes a second, of all connections and of one.
	rate, single peak
}

type sample struct {
	bytes int64
	time  time.Duration
}

func (s sample) rate() float64 { return float64(s.bytes) / s.time.Seconds() }

// peak is the highest of the values in this period and the one before.
type peak struct {
	latest, earlier float64
	began           time.Time
}

func (p *peak) add(now time.Time, value float64) {
	if age := now.Sub(p.began); age > 2*peakPeriod {
		*p = peak{began: now}
	} else if age > peakPeriod {
		*p = peak{earlier: p.latest, began: now}
	}
	p.latest = max(p.latest, value)
}

func (p *peak) get() float64 { return max(p.latest, p.earlier) }

// download is one request's part in that.
type download struct {
	length, due int64
	sent        time.Time
	arriving    bool
}

// hasRoom reports whether one more download could come without slowing the others.
func (l *line) hasRoom() bool {
	enough := max(leastInFlight, int64(l.rate.get()*(2*l.latency+lineSlack).Seconds()))
	// Where each connection is limited, only trying more of them shows whether the line is full.
	// In a long transfer none is alone, so this lets ever more run: the reader has earned them.
	useful := 1.0
	if single := l.single.get(); single > 0 {
		useful = max(1, math.Round(l.rate.get()/single))
	}
	runningDry := float64(l.due) < l.rate.get()*l.latency.Seconds()
	return l.inFlight < enough || runningDry || float64(l.requests) < 2*useful
}

func (l *line) sent(d *download) {
	d.sent, d.due = time.Now(), d.length
	l.requests++
	l.inFlight, l.due = l.inFlight+d.length, l.due+d.due
}

func (l *line) answered(d *download) {
	l.count()
	if wait := time.Since(d.sent); l.latency == 0 {
		l.latency = wait
	} else if l.arriving == 0 {
		l.latency += (wait - l.latency) / 4
	}
	d.arriving = true
	l.arriving++
}

func (l *line) received(d *download, n int64) {
	l.count()
	expected := min(n, d.due)
	d.due, l.due = d.due-expected, l.due-expected
	if l.arriving == 1 {
		l.alone.bytes += n
	}
	if l.alone.time >= aloneTime {
		l.single.add(l.counted, l.alone.rate())
		l.alone = sample{}
	}
	if l.all.bytes += n; l.all.time >= sampleTime || l.all.bytes >= sampleBytes && l.all.time > 0 {
		l.rate.add(l.counted, l.all.rate())
		l.single.add(l.counted, sample{l.all.bytes, l.connectionTime}.rate())
		l.all, l.connectionTime = sample{}, 0
	}
}

func (l *line) ended(d *download) {
	if l.count(); d.arriving {
		l.arriving--
	}
	l.requests--
	l.inFlight, l.due = l.inFlight-d.length, l.due-d.due
}

// count adds the time since the last event to the sample.
func (l *line) count() {
	now := time.Now()
	passed := now.Sub(l.counted)
	if l.arriving > 0 {
		l.all.time += passed
		l.connectionTime += time.Duration(l.arriving) * passed
	}
	if l.arriving == 1 {
		l.alone.time += passed
	}
	l.counted = now
}
