package display

import (
	"cmp"

	"github.com/davfs/davfs/internal/base/report"
)

// Locks shows who holds what and until when.
func Locks(locks []report.Lock, localPath func(string) string) string {
	if len(locks) == 0 {
		return "No locks.\n"
	}
	t := table{headings: []string{"PATH", "KIND", "UNTIL", "OWNER"}}
	for _, l := range locks {
		owner := cmp.Or(l.Owner, "(not given)")
		if l.Ours {
			// In front, where an owner's own text cannot imitate it.
			owner = "this mount: " + owner
		} else {
			owner = "other: " + owner
		}
		path := localPath(l.Path)
		block := hangPath("", path) + hang("    ", lockKind(l)+", until "+lockEnd(l)) + hang("    ", owner)
		t.add(block, path, lockKind(l), lockEnd(l), owner)
	}
	return t.String()
}

func lockKind(l report.Lock) string {
	kind := "exclusive"
	if l.Shared {
		kind = "shared"
	}
	if l.Deep {
		kind += ", deep"
	}
	return kind
}

func lockEnd(l report.Lock) string {
	if l.Expires.IsZero() {
		return "unlocked"
	}
	return clock(l.Expires)
}
