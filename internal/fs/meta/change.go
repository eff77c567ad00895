package meta

import (
	"cmp"
	"slices"
	"time"

	"github.com/davfs/davfs/internal/base/davpath"
)

// Change is an edit to a Meta. It is part of the journal's format.
type Change struct {
	Mode    *Mode         `json:"mode,omitempty"`
	User    *Account      `json:"user,omitempty"`
	Group   *Account      `json:"group,omitempty"`
	ModTime *Time         `json:"mtime,omitempty"`
	Link    davpath.Bytes `json:"link,omitempty"`
	Xattr   *Xattr        `json:"xattr,omitempty"`
}

// Mode is a new mode. One that equals the mount's default is not stored.
type Mode struct {
	Bits    uint32 `json:"bits"`
	Default bool   `json:"default,omitempty"`
}

// Time is a point in time in any year, which time.Time's JSON form is not.
type Time struct {
	Seconds int64 `json:"s"`
	Nanos   int64 `json:"ns"`
}

// TimeOf converts t.
func TimeOf(t time.Time) *Time { return &Time{t.Unix(), int64(t.Nanosecond())} }

// Time converts t back; nil gives the zero time.
func (t *Time) Time() time.Time {
	if t == nil {
		return time.Time{}
	}
	return time.Unix(t.Seconds, t.Nanos)
}

// Xattr sets or removes one extended attribute.
type Xattr struct {
	Name   davpath.Bytes `json:"name"`
	Value  []byte        `json:"value,omitempty"`
	Remove bool          `json:"remove,omitempty"`
}

// Essential reports whether the change must fail on a server that stores no properties.
func (c Change) Essential() bool { return c.Link != "" || c.Xattr != nil }

// Then returns the mode, owner, time and link that c followed by later leaves.
func (c Change) Then(later Change) Change {
	later.Mode, later.ModTime = cmp.Or(later.Mode, c.Mode), cmp.Or(later.ModTime, c.ModTime)
	later.User, later.Group = cmp.Or(later.User, c.User), cmp.Or(later.Group, c.Group)
	later.Link = cmp.Or(later.Link, c.Link)
	return later
}

// With returns m after the change.
func (m Meta) With(c Change) Meta {
	if c.Mode != nil {
		m.HasMode, m.Mode = !c.Mode.Default, c.Mode.Bits
	}
	m.Owner = m.Owner.With(c)
	if c.ModTime != nil {
		m.ModTime = c.ModTime.Time()
	}
	if c.Link != "" {
		m.Link = string(c.Link)
	}
	if c.Xattr != nil {
		name := string(c.Xattr.Name)
		m.Xattrs = slices.DeleteFunc(slices.Clone(m.Xattrs), func(have string) bool { return have == name })
		if !c.Xattr.Remove {
			m.Xattrs = append(m.Xattrs, name)
		}
	}
	return m
}
