package proof

import (
	"fmt"
	"slices"
	"strings"
)

// NameRules are the names that a server is known to refuse. All are in lower case.
type NameRules struct {
	Names, Stems, Characters, Endings []string
	Longest                           int // in bytes; 0 if unknown
	NoControls                        bool
}

// Objection says why the server refuses a name, given in lower case, or returns "".
func (r *NameRules) Objection(name string) string {
	stem := name
	if dot := strings.IndexByte(name[1:], '.'); dot >= 0 {
		stem = name[:dot+1]
	}
	if slices.Contains(r.Names, name) || slices.Contains(r.Stems, stem) {
		return "it is reserved"
	}
	if r.NoControls && strings.ContainsFunc(name, func(r rune) bool { return r < ' ' }) {
		return "it contains a control character"
	}
	for _, character := range r.Characters {
		if character != "" && strings.Contains(name, character) {
			return fmt.Sprintf("it contains %q", character)
		}
	}
	for _, ending := range r.Endings {
		if ending != "" && strings.HasSuffix(name, ending) {
			return fmt.Sprintf("it ends with %q", ending)
		}
	}
	return ""
}
