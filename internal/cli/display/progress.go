package display

import (
	"fmt"
	"net/url"
	"os"
	"strings"
	"time"

	"github.com/davfs/davfs/internal/base/report"
	"github.com/davfs/davfs/internal/base/termtext"
)

// changeWeight lets folders and small files move the bar: a request takes about as long as sending this much.
const changeWeight = 64 << 10

// Drain is a bar that follows a backlog as it empties. A nil Drain draws nothing.
type Drain struct {
	screen *Screen
	peak   int64
}

// NewDrain returns nil unless the file is a terminal that can redraw.
func NewDrain(file *os.File) *Drain {
	if screen := NewScreen(file); screen != nil {
		return &Drain{screen: screen}
	}
	return nil
}

// Draw shows the progress so far.
func (d *Drain) Draw(s report.Status) {
	if d != nil && s.Backlog.Changes > 0 {
		d.screen.Line(d.line(s))
	}
}

// Clear takes the bar away.
func (d *Drain) Clear() {
	if d != nil {
		d.screen.ClearLine()
	}
}

func (d *Drain) line(s report.Status) string {
	bytes, rate := s.Backlog.Bytes, int64(0)
	for _, t := range s.Transfers {
		if t.Upload {
			bytes, rate = max(bytes-t.Done, 0), rate+t.Rate
		}
	}
	changes := int64(s.Backlog.Changes) * changeWeight
	d.peak = max(d.peak, s.Backlog.Bytes+changes, 1)
	line := fmt.Sprintf("%s  %s, %s left", termtext.Bar(1-float64(bytes+changes)/float64(d.peak)),
		termtext.Count(s.Backlog.Changes, "change"), termtext.Bytes(bytes))
	switch {
	case !s.Connected:
		line += ", server away: " + termtext.Escape(s.ConnectionError)
	case rate > 0:
		line += fmt.Sprintf(", %s/s, %s", termtext.Bytes(rate), time.Duration(bytes/rate+1)*time.Second)
	}
	return line
}

// Working describes a wait for the server. statusURI is its last word on the matter, if any.
func Working(task, statusURI string, elapsed time.Duration) string {
	line := fmt.Sprintf("%s (%s)", task, elapsed.Truncate(time.Second))
	// The header is "200 <URI>" (RFC 2518 section 9.7). Only a failure's code is worth showing.
	if code, rest, ok := strings.Cut(statusURI, "<"); ok && strings.HasPrefix(strings.TrimSpace(code), "2") {
		statusURI, _, _ = strings.Cut(rest, ">")
	}
	if decoded, err := url.PathUnescape(statusURI); err == nil {
		statusURI = decoded
	}
	if statusURI != "" {
		line += ": " + statusURI
	}
	return termtext.Escape(line)
}
