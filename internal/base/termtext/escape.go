// Package termtext makes text fit for a terminal.
package termtext

import (
	"fmt"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

// Escape spells out whatever could move the cursor, start a new line or reorder the text, and bytes
// that are not UTF-8. Backslashes stay single, so escaping twice does no harm.
func Escape(s string) string {
	var out strings.Builder
	for len(s) > 0 {
		r, size := utf8.DecodeRuneInString(s)
		if harmless(r) && (r != utf8.RuneError || size > 1) {
			out.WriteString(s[:size])
		} else {
			quoted := strconv.QuoteToASCII(s[:size])
			out.WriteString(quoted[1 : len(quoted)-1])
		}
		s = s[size:]
	}
	return out.String()
}

// EscapeJSON does the same for encoded JSON without changing its value. encoding/json lets DEL,
// the C1 controls and the direction overrides through.
func EscapeJSON(encoded string) string {
	var out strings.Builder
	for _, r := range encoded {
		if r < ' ' || harmless(r) {
			out.WriteRune(r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			fmt.Fprintf(&out, `\u%04x`, unit)
		}
	}
	return out.String()
}

func harmless(r rune) bool {
	// Persian, Indic scripts and emoji are spelt with the two joiners.
	return unicode.IsGraphic(r) || r == '\u200c' || r == '\u200d'
}
