package owners

import "github.com/davfs/davfs/internal/fs/meta"

// ModeOf returns the mode to show for a file that would otherwise show usual. A mode on the server
// can narrow a remembered one, but never widen it.
func (r Record) ModeOf(usual uint32, stored meta.Meta) uint32 {
	switch {
	case !r.HasMode:
		return usual
	case stored.HasMode:
		return r.Mode & stored.Mode
	}
	return r.Mode
}

// Chmod follows a change of mode on this machine, if the path has a remembered one.
func (t *Table) Chmod(path func() string, mode uint32) error {
	r := t.Get(path)
	if !r.HasMode {
		return nil
	}
	r.Mode = mode & meta.ModeMask
	return t.Set(path(), r)
}
