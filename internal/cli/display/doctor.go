package display

import (
	"fmt"
	"strings"

	"github.com/davfs/davfs/internal/cli/doctor"
	"github.com/davfs/davfs/internal/mount/termtext"
)

// Finding shows one check of davfs doctor, with its meaning on a second line and any claims below.
func Finding(f doctor.Finding) string {
	const layout = "%-9s %-16s %s\n"
	var text strings.Builder
	fmt.Fprintf(&text, layout+layout, f.Result, f.Check, termtext.Escape(f.Found), "", "", termtext.Escape(f.Meaning))
	for _, claim := range f.Claims {
		fmt.Fprintf(&text, layout, "", "", "- "+termtext.Escape(claim))
	}
	return text.String()
}
