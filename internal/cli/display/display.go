// Package display words reports for people and encodes them for scripts. Whatever came from a
// server or a file name is escaped here.
package display

import (
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/davfs/davfs/internal/mount/termtext"
)

// JSON writes each record as one line.
func JSON[T any](w io.Writer, records ...T) error {
	var lines strings.Builder
	encoder := json.NewEncoder(&lines)
	encoder.SetEscapeHTML(false)
	for _, record := range records {
		if err := encoder.Encode(record); err != nil {
			return err
		}
	}
	_, err := io.WriteString(w, termtext.EscapeJSON(lines.String()))
	return err
}

// table aligns rows of cells.
type table [][]string

func (t *table) add(cells ...string) { *t = append(*t, cells) }

// section adds lines with a label beside the first.
func (t *table) section(label string, lines ...string) {
	for _, line := range lines {
		t.add(label, line)
		label = ""
	}
}

func (t table) String() string {
	var out strings.Builder
	aligned := tabwriter.NewWriter(&out, 0, 0, 2, ' ', 0)
	for _, row := range t {
		cells := make([]string, len(row))
		for i, cell := range row {
			cells[i] = termtext.Escape(cell)
		}
		fmt.Fprintln(aligned, strings.Join(cells, "\t"))
	}
	_ = aligned.Flush()
	return out.String()
}

// clock writes a local time, with the date unless that is today.
func clock(t time.Time) string {
	if t = t.Local(); t.Format(time.DateOnly) == time.Now().Format(time.DateOnly) {
		return t.Format(time.TimeOnly)
	}
	return t.Format("2006-01-02 15:04")
}

// name is a path within a mount, where the root is empty.
func name(path string) string {
	if path == "" {
		return "."
	}
	return path
}
