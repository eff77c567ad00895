package display

import (
	"fmt"
	"slices"

	"github.com/davfs/davfs/internal/base/report"
	"github.com/davfs/davfs/internal/fs/journal"
)

// Mishaps names each failure and conflict in a line of its own, which is not escaped. local gives a path's full name.
func Mishaps(s report.Status, local func(path string) string) []string {
	var lines []string
	for _, f := range s.Failures {
		lines = append(lines, fmt.Sprintf("%s: %s refused: %s", local(f.Path), f.Op, withoutPath(f.Reason, f.Path)))
	}
	for _, c := range s.Conflicts {
		lines = append(lines, fmt.Sprintf("%s: conflict: it changed on the server, and yours is in %s", local(c.Path), local(c.Copy)))
	}
	slices.Sort(lines)
	if slices.ContainsFunc(s.Failures, func(f report.Failure) bool { return f.Op == string(journal.Put) }) {
		lines = append(lines, "refused content stays on this computer; see davfs recover")
	}
	return slices.Compact(lines)
}
