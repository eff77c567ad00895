package display

import (
	"fmt"
	"slices"

	"github.com/davfs/davfs/internal/fs/report"
	"github.com/davfs/davfs/internal/mount/control"
	"github.com/davfs/davfs/internal/mount/termtext"
)

// sectionLines keeps a status on one screen. The JSON has everything.
const sectionLines = 8

// Status describes a mount. Sections with nothing to say are left out.
func Status(s control.Status) string {
	connection := "connected"
	if !s.Connected {
		connection = "away: " + s.ConnectionError
	}
	mode := "close waits for the server"
	if s.Writeback {
		mode = "write-back"
	}
	var t table
	t.section("  server", s.URL)
	t.section("  connection", connection)
	t.section("  saving", mode)
	if s.Hint != "" {
		t.section("  hint", s.Hint)
	}
	t.section("  quota", quotaLines(s.Quota)...)
	t.section("  warning", s.Warnings...)
	t.section("  cache", termtext.Bytes(s.CacheBytes))
	t.section("  backlog", backlog(s.Backlog))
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

func some[T any](items []T, describe func(T) string) []string {
	var lines []string
	for i, item := range items {
		if i == sectionLines-1 && len(items) > sectionLines {
			return append(lines, fmt.Sprintf("and %d more (--json lists all)", len(items)-i))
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
