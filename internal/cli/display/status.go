package display

import (
	"fmt"
	"slices"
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
	var t table
	t.section("  server", s.URL)
	t.section("  connection", connection(s.Status)...)
	t.section("  saving", mode)
	if s.Hint != "" {
		t.section("  hint", s.Hint)
	}
	t.section("  quota", quotaLines(s.Quota)...)
	t.section("  warning", s.Warnings...)
	t.section("  cache", termtext.Bytes(s.CacheBytes))
	t.section("  backlog", backlog(s.Backlog))
	if !s.Connected {
		t.section("  waiting", some(s.Waiting, func(c report.Change) string {
			return fmt.Sprintf("%s %s %s", clock(c.Time), c.Op, name(c.Path))
		})...)
	}
	t.section("  transfers", some(s.Transfers, transfer)...)
	t.section("  locks", some(s.Locks, func(l report.Lock) string {
		return fmt.Sprintf("%s (%s, until %s)", name(l.Path), lockKind(l), lockEnd(l))
	})...)
	t.section("  conflicts", some(newestFirst(s.Conflicts), func(c report.Conflict) string {
		return fmt.Sprintf("%s %s: yours is in %s", clock(c.Time), c.Path, c.Copy)
	})...)
	t.section("  failures", some(newestFirst(s.Failures), func(f report.Failure) string {
		return fmt.Sprintf("%s %s %s: %s", clock(f.Time), f.Op, name(f.Path), f.Reason)
	})...)
	t.section("  kept", keptSummary(s.Kept)...)
	return termtext.Escape(s.Dir) + "\n" + t.String()
}

func connection(s report.Status) []string {
	lines := []string{"away: " + s.ConnectionError}
	switch {
	case s.Connected:
		return []string{"connected"}
	case s.LoginRejected:
		lines = []string{s.ConnectionError, "put a new password in the secrets file or behind password_command"}
	}
	if !s.AwaySince.IsZero() {
		lines = slices.Insert(lines, 1, fmt.Sprintf("since %s (%v)", clock(s.AwaySince), time.Since(s.AwaySince).Round(time.Second)))
	}
	return lines
}

func some[T any](items []T, describe func(T) string) []string {
	var lines []string
	for i, item := range items {
		if i == sectionLines-1 && len(items) > sectionLines {
			return append(lines, fmt.Sprintf("and %d more (see --json)", len(items)-i))
		}
		lines = append(lines, describe(item))
	}
	return lines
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

func transfer(t report.Transfer) string {
	direction := "down"
	if t.Upload {
		direction = "up  "
	}
	return fmt.Sprintf("%s %s of %s, %s/s  %s", direction, termtext.Bar(float64(t.Done)/float64(max(t.Total, 1))),
		termtext.Bytes(t.Total), termtext.Bytes(t.Rate), t.Path)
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
