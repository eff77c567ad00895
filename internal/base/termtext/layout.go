package termtext

import (
	"fmt"
	"strings"
	"unicode"

	"github.com/dustin/go-humanize"
	"golang.org/x/text/width"
)

// Bytes writes a size in binary units.
func Bytes(n int64) string {
	if n < 0 {
		return "unknown"
	}
	return humanize.IBytes(uint64(n))
}

// Count writes a number with a noun whose plural ends in s.
func Count(n int, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}

// Bar draws a share between 0 and 1, followed by its percentage.
func Bar(share float64) string {
	const cells = 20
	share = min(max(share, 0), 1)
	filled := int(share * cells)
	return fmt.Sprintf("[%s%s] %3d%%", strings.Repeat("#", filled), strings.Repeat("-", cells-filled), int(share*100))
}

// Fit cuts an escaped line so that it takes at most the given number of columns.
func Fit(line string, columns int) string {
	used, cut := 0, 0
	for i, r := range line {
		if used < columns {
			cut = i
		}
		if used += columnsOf(r); used > columns {
			return line[:cut] + "…"
		}
	}
	return line
}

func columnsOf(r rune) int {
	if unicode.In(r, unicode.Mn, unicode.Cf) {
		return 0
	}
	if kind := width.LookupRune(r).Kind(); kind == width.EastAsianWide || kind == width.EastAsianFullwidth {
		return 2
	}
	return 1
}
