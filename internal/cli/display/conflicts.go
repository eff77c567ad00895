package display

import (
	"fmt"
	"path"
	"strings"

	"github.com/davfs/davfs/internal/base/report"
	"github.com/davfs/davfs/internal/base/termtext"
)

// Conflict is a line of davfs conflicts --json. The names are public: scripts read them.
type Conflict struct {
	Dir string `json:"dir"`
	report.OpenConflict
	// Local gives a path's full name.
	Local func(path string) string `json:"-"`
}

// Conflicts shows each file with both of its sides.
func Conflicts(all []Conflict) string {
	var out strings.Builder
	for _, c := range all {
		out.WriteString(hangPath("", c.Local(c.Path)))
		out.WriteString(hang("  theirs  ", side(c.Theirs)))
		out.WriteString(hang("  mine    ", side(c.Mine)))
		out.WriteString(hangPath("          in ", path.Base(c.Copy)))
	}
	return out.String() + hang("", termtext.Count(len(all), "conflict")+"; settle each with: davfs conflicts resolve FILE --keep mine|theirs|both")
}

func side(s *report.Side) string {
	switch {
	case s == nil:
		return "gone, or out of reach"
	case s.Dir:
		return "a folder, changed " + clock(s.Modified)
	}
	return fmt.Sprintf("%s, changed %s", termtext.Bytes(s.Size), clock(s.Modified))
}
