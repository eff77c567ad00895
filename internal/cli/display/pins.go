package display

import (
	"fmt"
	"strconv"

	"github.com/davfs/davfs/internal/base/report"
	"github.com/davfs/davfs/internal/base/termtext"
	"github.com/davfs/davfs/internal/mount/control"
)

// Pin is a pin, and where it is.
type Pin struct {
	// Dir is the mount point.
	Dir string `json:"dir"`
	report.Pin
	LocalPath string `json:"-"`
}

// Pins shows each pin's size, and when it was last current.
func Pins(pins []Pin) string {
	if len(pins) == 0 {
		return "No pins.\n"
	}
	t := table{headings: []string{"PATH", "FILES", "SIZE", "LAST CURRENT", "STATE"}}
	for _, p := range pins {
		current, state := "never", "all local"
		if !p.LastCurrent.IsZero() {
			current = clock(p.LastCurrent)
		}
		if p.LocalBytes < p.Size {
			state = termtext.Bytes(p.Size-p.LocalBytes) + " to fetch"
		} else if p.LastCurrent.IsZero() {
			state = "incomplete"
		}
		if p.Error != "" {
			state += "; " + withoutPath(p.Error, p.Path)
		}
		summary := fmt.Sprintf("%s, %s, last current %s", termtext.Count(p.Files, "file"), termtext.Bytes(p.Size), current)
		t.add(hangPath("", p.LocalPath)+hang("    ", summary)+hang("    ", state),
			p.LocalPath, strconv.Itoa(p.Files), termtext.Bytes(p.Size), current, state)
	}
	return t.String()
}

// Pinning is the progress line of a new pin.
func Pinning(p control.PinProgress) string {
	if p.Files == 0 {
		return "listing"
	}
	local := min(p.LocalBytes, p.Bytes)
	share := float64(local+p.LocalFiles*changeWeight) / float64(p.Bytes+p.Files*changeWeight)
	return fmt.Sprintf("%s  %d of %s, %s of %s", termtext.Bar(share), p.LocalFiles, termtext.Count(int(p.Files), "file"),
		termtext.Bytes(local), termtext.Bytes(p.Bytes))
}

// Change is a line of davfs watch. A folder's name ends in a slash.
func Change(c report.NameChange, localPath string) string {
	if c.Dir {
		localPath += "/"
	}
	return string(c.Event) + " " + termtext.Escape(localPath) + "\n"
}
