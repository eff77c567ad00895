package display

import (
	"fmt"
	"strings"

	"github.com/davfs/davfs/internal/cli/doctor"
)

// Finding shows one check of davfs doctor, with its meaning below and then any address or claims.
func Finding(f doctor.Finding) string {
	lead := fmt.Sprintf("%-8s  %-15s  ", f.Result, f.Check)
	indent := strings.Repeat(" ", len(lead))
	text := hang(lead, f.Found) + hang(indent, f.Meaning)
	if f.SuggestedURL != "" {
		text += whole(len(indent), f.SuggestedURL)
	}
	for _, claim := range f.Claims {
		text += hang(indent+"- ", claim)
	}
	return text
}
