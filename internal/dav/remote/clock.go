package remote

import (
	"time"

	"github.com/davfs/davfs/internal/base/davpath"
)

// noteClock takes the date of a reply that has just come.
func (rd *Reader) noteClock(now time.Time) {
	skew := time.Until(now)
	// The date is cut to the second, and has been under way.
	if skew < 0 && skew > -dateResolution {
		skew = 0
	}
	rd.skew.Store(&skew)
}

// Clock returns the server's time, if it has told it.
func (rd *Reader) Clock() (now time.Time, known bool) {
	if skew := rd.skew.Load(); skew != nil {
		return time.Now().Add(*skew), true
	}
	return now, false
}

// Described completes a file that a reply of that date has described, as StatOnce would give it.
func (rd *Reader) Described(path string, r Resource, now time.Time) Resource {
	_, r.Name = davpath.Split(path)
	rd.noteClock(now)
	rd.markAmbiguous(&r, now)
	return r
}
