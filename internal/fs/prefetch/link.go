package prefetch

import "time"

// The bounds of the content that a run has under way at once, and where that starts.
const (
	leastInFlight = 256 << 10
	firstInFlight = 6 << 20
	mostInFlight  = maxAhead
)

// link is what the guesses have shown of the way to the server.
type link struct {
	// listingTime is how long a listing has taken of late.
	listingTime time.Duration
	// bytes is how much content to have under way. On a narrow link more would come no sooner,
	// and would take the bandwidth from what a program waits for.
	bytes int64
}

func (l *link) carried(g *Guess, took time.Duration) {
	switch {
	case g.Action == List:
		l.listingTime += (took - l.listingTime) / memory
	case g.Action != Fetch:
	case took > pause:
		l.bytes = max(leastInFlight, l.bytes/2)
	case took < pause/2:
		l.bytes = min(mostInFlight, l.bytes+g.Length)
	}
}
