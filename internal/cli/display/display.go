// Package display words reports for people and encodes them for scripts. Whatever came from a
// server or a file name is escaped here.
package display

import (
	"encoding/json"
	"io"
	"strings"
	"time"

	"github.com/davfs/davfs/internal/base/termtext"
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
