package termtext

import (
	"math"
	"os"
	"strconv"
	"strings"

	"golang.org/x/term"
)

// Unlimited is the width of output that programs read, where each line must stay whole.
const Unlimited = math.MaxInt32

// Columns is the width to lay out text for: the terminal's, or else $COLUMNS, or else [Unlimited].
func Columns(file *os.File) int {
	columns, _, err := term.GetSize(int(file.Fd()))
	if err != nil || columns == 0 {
		columns, _ = strconv.Atoi(os.Getenv("COLUMNS"))
	}
	if columns < 2 {
		return Unlimited
	}
	// Terminals differ on when the last column wraps.
	return columns - 1
}

// Width is how many columns an escaped text takes.
func Width(text string) (columns int) {
	for _, r := range text {
		columns += columnsOf(r)
	}
	return columns
}

// Hang lays out an escaped text after lead, and indents its further lines as far. It ends in a newline.
func Hang(lead, text string, columns int) string {
	return indented(lead, Wrap(text, columns-Width(lead)))
}

// HangPath is [Hang] for a path. It prefers slashes, as a space cannot be seen at the end of a line.
func HangPath(lead, path string, columns int) string {
	return indented(lead, wrapAt(path, columns-Width(lead), "/", " "))
}

func indented(lead string, lines []string) string {
	return lead + strings.Join(lines, "\n"+strings.Repeat(" ", Width(lead))) + "\n"
}

// Wrap breaks an escaped text at spaces. A word that is longer than a line, such as a path, is broken
// after a slash, and only if that is not enough after another mark, or anywhere.
func Wrap(text string, columns int) []string { return wrapAt(text, columns, " ", "/") }

func wrapAt(text string, columns int, best, next string) []string {
	const narrowest = 20
	columns = max(columns, narrowest)
	lines := []string{""}
	for _, piece := range pieces(text, columns, []string{best, next, "-", "_", ".", ""}) {
		last := &lines[len(lines)-1]
		if word := strings.TrimRight(piece, " "); word != "" && strings.TrimSpace(*last) != "" && Width(*last+word) > columns {
			*last = strings.TrimRight(*last, " ")
			lines = append(lines, piece)
		} else {
			*last += piece
		}
	}
	return lines
}

// pieces splits text after the first of the marks, and what is still too long after the next.
func pieces(text string, columns int, marks []string) (all []string) {
	if len(marks) == 0 || Width(strings.TrimRight(text, " ")) <= columns {
		return []string{text}
	}
	for _, part := range strings.SplitAfter(text, marks[0]) {
		all = append(all, pieces(part, columns, marks[1:])...)
	}
	return all
}
