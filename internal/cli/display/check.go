package display

import (
	"github.com/davfs/davfs/internal/base/termtext"
	"github.com/davfs/davfs/internal/mount/control"
)

// Troubles lists what davfs status --check fails for, not escaped.
func Troubles(s control.Status) (reasons []string) {
	switch {
	case s.LoginRejected:
		reasons = append(reasons, "the server rejects the login")
	case !s.Connected:
		reasons = append(reasons, "the server is "+connection(s)[0])
	}
	if n := len(s.Conflicts); n > 0 {
		reasons = append(reasons, termtext.Count(n, "conflict")+" to settle (davfs conflicts)")
	}
	if n := keptFiles(s); n > 0 {
		reasons = append(reasons, termtext.Count(n, "file")+" on this computer only (davfs recover)")
	}
	if n := s.Health.Refusals; n > 0 {
		reasons = append(reasons, termtext.Count(n, "change")+" refused since the last davfs sync")
	}
	return reasons
}

func keptFiles(s control.Status) int {
	files := s.Health.KeptElsewhere
	for _, k := range s.Kept {
		if !k.Pending {
			files++
		}
	}
	return files
}
