package remote

import (
	"cmp"
	"time"

	"github.com/davfs/davfs/internal/base/version"
)

// Resource describes one file or folder on the server.
type Resource struct {
	// Name is the last path element, decoded.
	Name string
	// ETag is the tag's opaque part, without quotes, W/ or a compression suffix. It may be empty.
	ETag string
	// ID stays with a file through saves and renames. Few servers have one.
	ID string
	// Meta is the value of MetaProperty, or empty.
	Meta    string
	Size    int64
	ModTime time.Time
	Dir     bool
	// Executable is Apache's property of that name.
	Executable bool
	// ReadOnly means that the server says this user may not write here.
	ReadOnly bool
	// Placeholder marks a name that only a lock reserves (a lock-null resource).
	Placeholder bool
	// Mislisted means that Size is that of the content, and the server lists this version with another.
	Mislisted bool
	// Unsettled means that Version may stay the same through another change: the modification time
	// is the server's present second, and its ETags are not known to be finer than that. A change
	// that is conditional on this value, or a copy of it, also compares the content that Get gave; if
	// that differs, its ErrPrecondition is ErrChanged too.
	Unsettled bool

	hashes  *hashes // set if Unsettled
	version string  // from a correction
}

// Version identifies the content. Versions of one path can be compared for equality.
func (r Resource) Version() string { return VersionOf(r).Key() }

// VersionOf returns the version of a file's content.
func VersionOf(r Resource) version.Version {
	v := version.New(cmp.Or(r.version, r.ETag), r.ModTime, r.Size)
	v.Ambiguous, v.Mislisted = r.Unsettled, r.Mislisted
	return v
}

// Compare compares what one name had at two times. Folders have no versions.
func Compare(a, b Resource) version.Likeness {
	switch {
	case a.Dir != b.Dir:
		return version.Different
	case a.Dir:
		return version.Same
	}
	return VersionOf(a).Compare(VersionOf(b))
}

// Property names a WebDAV property.
type Property struct{ Space, Name string }

// Namespace holds the dead properties that davfs stores.
const Namespace = "urn:x-davfs:"

// MetaProperty is fetched with every Resource.
func MetaProperty() Property { return Property{Namespace, "meta"} }

// Quota is an RFC 4331 reading. A figure that is unknown or unlimited is -1.
type Quota struct{ Used, Available int64 }

// Condition says when a change may be applied to its target. It is checked by a look just before
// the change, unless the server has proved that it checks it.
type Condition struct {
	// Match, if not nil, is the version that the target must have.
	Match *Resource
	// Absent requires that the target does not exist.
	Absent bool
	// Empty requires that the target is a folder with nothing in it.
	Empty bool
	// Locks are our locks on the target, or on a folder that covers it.
	Locks []Lock
}

// Lock is a write lock, ours or someone else's.
type Lock struct {
	// Path is the lock's root.
	Path string
	// Token is empty if the server hides it.
	Token string
	Owner string
	// Timeout is how long the lock lasts from when it was reported; 0 means without end.
	Timeout time.Duration
	Shared  bool
	// Deep means Depth: infinity.
	Deep bool
}

// SameFile reports whether a and b are one version of a file.
func SameFile(a, b Resource) bool {
	return !a.Dir && Compare(a, b).Alike()
}
