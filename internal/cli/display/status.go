package display

import (
	"fmt"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/davfs/davfs/internal/base/report"
	"github.com/davfs/davfs/internal/base/termtext"
	"github.com/davfs/davfs/internal/mount/control"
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
	if s.OutOfSight {
		t.add("mount", fmt.Sprintf("not mounted here; process %d serves a container or programs that have it", s.PID))
	}
	t.add("server", s.URL)
	t.add("connection", connection(s)...)
	t.add("saving", mode)
	if s.Limit != "" {
		t.add("limit", s.Limit)
	}
	if s.Hint != "" {
		t.add("hint", s.Hint)
	}
	t.add("quota", quotaLines(s.Quota)...)
	t.add("warning", s.Warnings...)
	t.add("cache", termtext.Bytes(s.CacheBytes))
	t.add("backlog", backlog(s.Backlog))
	if !s.Connected {
		t.list("waiting", some(s.Waiting, func(c report.Change) item {
			return item{lead: clock(c.Time) + " " + c.Op + " ", path: name(c.Path)}
		}))
	}
	t.list("transfers", some(s.Transfers, transfer))
	t.list("locks", some(s.Locks, func(l report.Lock) item {
		return item{path: name(l.Path), after: fmt.Sprintf(" (%s, until %s)", lockKind(l), lockEnd(l))}
	}))
	if len(s.Conflicts) > 0 {
		t.add("conflicts", termtext.Count(len(s.Conflicts), "conflict")+" to settle; see davfs conflicts")
	}
	t.list("", some(newestFirst(s.Conflicts), func(c report.Conflict) item {
		folder, _ := path.Split(c.Path)
		return item{lead: clock(c.Time) + " ", path: c.Path, after: ": yours is in " + strings.TrimPrefix(c.Copy, folder)}
	}))
	t.list("failures", some(distinct(newestFirst(s.Failures)), func(f report.Failure) item {
		return item{lead: clock(f.Time) + " " + f.Op + " ", path: name(f.Path), after: ": " + withoutPath(f.Reason, f.Path)}
	}))
	t.add("kept", keptSummary(s.Kept)...)
	return hangPath("", s.Dir) + t.String()
}

// item is an entry of a list. It wraps beside its lead, so that the next entry is seen to begin.
type item struct{ lead, before, path, after string }

// under gives the path lines of its own, unless all fits on one.
func (i item) under(label string) string {
	lead := fmt.Sprintf("  %-10s  %s", label, i.lead)
	text := hang(lead, i.before+i.path+i.after)
	if i.path == "" || strings.Count(text, "\n") == 1 {
		return text
	}
	indent := strings.Repeat(" ", len(lead))
	if text = ""; i.before != "" {
		text, lead = hang(lead, strings.TrimSpace(i.before)), indent
	}
	if text += hangPath(lead, i.path); i.after != "" {
		text += hang(indent, strings.TrimLeft(i.after, ": "))
	}
	return text
}

// sections are lists with a label beside the first line of each.
type sections struct{ strings.Builder }

func (s *sections) list(label string, items []item) {
	for _, each := range items {
		s.WriteString(each.under(label))
		label = ""
	}
}

func (s *sections) add(label string, lines ...string) {
	for _, line := range lines {
		s.list(label, []item{{before: line}})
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
			return append(items, item{before: fmt.Sprintf("and %d more (see --json)", len(all)-i)})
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

// distinct keeps the first of failures that differ only in their time.
func distinct(failures []report.Failure) []report.Failure {
	seen := map[report.Failure]bool{}
	return slices.DeleteFunc(failures, func(f report.Failure) bool {
		f.Time = time.Time{}
		repeated := seen[f]
		seen[f] = true
		return repeated
	})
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
	return item{lead: direction + " ", path: t.Path, before: fmt.Sprintf("%s of %s, %s/s  ", termtext.Bar(float64(t.Done)/float64(max(t.Total, 1))),
		termtext.Bytes(t.Total), termtext.Bytes(t.Rate))}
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
