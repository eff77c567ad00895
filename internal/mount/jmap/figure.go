package jmap

import (
	"encoding/json"
	"strconv"
)

// Figure is an amount that may be unknown, which JSON shows as null. Unlike a pointer, it still
// tells zero from unknown after a trip through gob.
type Figure struct {
	Value int64
	Known bool
}

// FigureOf treats a negative amount as unknown.
func FigureOf(n int64) Figure {
	if n < 0 {
		return Figure{}
	}
	return Figure{Value: n, Known: true}
}

// MarshalJSON writes a number or null.
func (f Figure) MarshalJSON() ([]byte, error) {
	if !f.Known {
		return []byte("null"), nil
	}
	return strconv.AppendInt(nil, f.Value, 10), nil
}

// UnmarshalJSON reads a number or null.
func (f *Figure) UnmarshalJSON(data []byte) error {
	n := int64(-1)
	if err := json.Unmarshal(data, &n); err != nil {
		return err
	}
	*f = FigureOf(n)
	return nil
}
