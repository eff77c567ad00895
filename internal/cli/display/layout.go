package display

import (
	"fmt"
	"os"
	"strings"

	"github.com/davfs/davfs/internal/base/termtext"
)

// columns is the width of standard output, which is where reports go.
func columns() int { return termtext.Columns(os.Stdout) }

// hang escapes text, and wraps it after lead.
func hang(lead, text string) string {
	// What is indented in text stays so on all of its lines.
	words := strings.TrimLeft(text, " ")
	return termtext.Hang(lead+text[:len(text)-len(words)], termtext.Escape(words), columns())
}

func hangPath(lead, path string) string {
	return termtext.HangPath(lead, termtext.Escape(path), columns())
}

// whole puts something that is to be copied on one line, and gives up as much of the indent as that takes.
func whole(indent int, text string) string {
	text = termtext.Escape(text)
	return strings.Repeat(" ", min(max(columns()-termtext.Width(text), 0), indent)) + text + "\n"
}

// table is records under headings.
type table struct {
	headings []string
	rows     [][]string
	// stacked has the same records, each as a block of lines.
	stacked strings.Builder
}

// add takes a record in both forms.
func (t *table) add(block string, cells ...string) {
	for i, cell := range cells {
		cells[i] = termtext.Escape(cell)
	}
	t.rows = append(t.rows, cells)
	t.stacked.WriteString(block)
}

// String aligns the rows if all of them fit, and otherwise gives the blocks.
func (t *table) String() string {
	rows := append([][]string{t.headings}, t.rows...)
	widths := make([]int, len(t.headings))
	for _, row := range rows {
		for i, cell := range row {
			widths[i] = max(widths[i], termtext.Width(cell))
		}
	}
	var out strings.Builder
	for room := columns(); len(rows) > 0; rows = rows[1:] {
		line, last := "", len(widths)-1
		for i, cell := range rows[0][:last] {
			line += cell + strings.Repeat(" ", widths[i]-termtext.Width(cell)+2)
		}
		if line += rows[0][last]; termtext.Width(line) > room {
			return t.stacked.String()
		}
		fmt.Fprintln(&out, line)
	}
	return out.String()
}
