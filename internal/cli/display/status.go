package display

import (
	"fmt"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/davfs/davfs/internal/fs/report"
	"github.com/davfs/davfs/internal/mount/control"
	"github.com/davfs/davfs/internal/mount/termtext"
)

// sectionLines keeps a status on one screen. The JSON has everything.
const sectionLines = 8

// Status describes a mount. Sections with nothing to say are left out.
func Status(s control.Status) string {
	mode := "close waits for the server"
	if s.Writeback {
		mode = "write-back"
	}
	var t sections
	t.add("server", s.URL)
	t.add("connection", connection(s)...)
	t.add("saving", mode)
	if s.Hint != "" {
		t.add("hint", s.Hint)
	}
	t.add("quota", quotaLines(s.Quota)...)
	t.add("warning", s.Warnings...)
	t.add("cache", termtext.Bytes(s.CacheBytes))
	t.add("backlog", backlog(s.Backlog))
	if !s.Connected {
		t.list("waiting", some(s.Waiting, func(c report.Change) item {
			return item{clock(c.Time) + " ", c.Op + " " + name(c.Path)}
		}))
	}
	t.list("transfers", some(s.Transfers, transfer))
	t.list("locks", some(s.Locks, func(l report.Lock) item {
		return item{"", fmt.Sprintf("%s (%s, until %s)", name(l.Path), lockKind(l), lockEnd(l))}
	}))
	t.list("conflicts", some(newestFirst(s.Conflicts), func(c report.Conflict) item {
		folder, _ := path.Split(c.Path)
		return item{clock(c.Time) + " ", c.Path + ": yours is in " + strings.TrimPrefix(c.Copy, folder)}
	}))
	t.list("failures", some(newestFirst(s.Failures), func(f report.Failure) item {
		return item{clock(f.Time) + " ", fmt.Sprintf("%s %s: %s", f.Op, name(f.Path), withoutPath(f.Reason, f.Path))}
	}))
	t.add("kept", keptSummary(s.Kept)...)
	return hang("", s.Dir) + t.String()
}

// item is an entry of a list. Its text wraps beside its lead, so that the next entry is seen to begin.
type item struct{ lead, text string }

// sections are lists with a label beside the first line of each.
type sections struct{ strings.Builder }

func (s *sections) list(label string, items []item) {
	for _, each := range items {
		s.WriteString(hang(fmt.Sprintf("  %-10s  %s", label, each.lead), each.text))
		label = ""
	}
}

func (s *sections) add(label string, lines ...string) {
	for _, line := range lines {
		s.list(label, []item{{text: line}})
		label = ""
	}
}

func connection(s control.Status) []string {
	// The server's URL is on the line above.
	reason := withoutPath(strings.TrimPrefix(s.ConnectionError, "connecting to "+s.URL+": "), "")
	lines := []string{"away: " + reason}
	switch {
	case s.Connected:
		return []string{"connected"}
	case s.LoginRejected:
		lines = []string{reason, "put a new password in the secrets file or behind password_command; a new user name needs a new mount"}
	}
	if !s.AwaySince.IsZero() {
		lines = slices.Insert(lines, 1, fmt.Sprintf("since %s (%v)", clock(s.AwaySince), time.Since(s.AwaySince).Round(time.Second)))
	}
	return lines
}

func some[T any](all []T, describe func(T) item) []item {
	var items []item
	for i, each := range all {
		if i == sectionLines-1 && len(all) > sectionLines {
			return append(items, item{text: fmt.Sprintf("and %d more (see --json)", len(all)-i)})
		}
		items = append(items, describe(each))
	}
	return items
}

func newestFirst[T any](events []T) []T {
	events = slices.Clone(events)
	slices.Reverse(events)
	return events
}

func backlog(b report.Backlog) string {
	if b.Changes == 0 {
		return "none"
	}
	return termtext.Count(b.Changes, "change") + ", " + termtext.Bytes(b.Bytes)
}

func transfer(t report.Transfer) item {
	direction := "down"
	if t.Upload {
		direction = "up  "
	}
	return item{direction + " ", fmt.Sprintf("%s of %s, %s/s  %s", termtext.Bar(float64(t.Done)/float64(max(t.Total, 1))),
		termtext.Bytes(t.Total), termtext.Bytes(t.Rate), t.Path)}
}

// keptSummary leaves out what is still queued, which the backlog counts.
func keptSummary(kept []report.Kept) []string {
	files, size := 0, int64(0)
	for _, k := range kept {
		if !k.Pending {
			files, size = files+1, size+k.Size
		}
	}
	if files == 0 {
		return nil
	}
	return []string{fmt.Sprintf("%s, %s, on this computer only; see davfs recover", termtext.Count(files, "file"), termtext.Bytes(size))}
}
