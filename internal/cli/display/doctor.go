package display

import (
	"fmt"

	"github.com/davfs/davfs/internal/cli/doctor"
	"github.com/davfs/davfs/internal/mount/termtext"
)

// Finding shows one check of davfs doctor, with its meaning on a second line.
func Finding(f doctor.Finding) string {
	const layout = "%-9s %-16s %s\n"
	return fmt.Sprintf(layout+layout, f.Result, f.Check, termtext.Escape(f.Found), "", "", termtext.Escape(f.Meaning))
}
