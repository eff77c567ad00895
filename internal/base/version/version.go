// Package version says whether two contents of a file are the same, different, or not known to be either.
package version

import (
	"fmt"
	"regexp"
	"strconv"
	"time"
)

// Version identifies one content of one file. The zero value is no version.
type Version struct {
	// label is the ETag or, where there is none, the date and length.
	label string
	Size  int64
	// Ambiguous means that another change could get the same label, since it is from the server's present second.
	Ambiguous bool
	// Mislisted means that the server lists this version with another length.
	Mislisted bool
	// suffix keeps a cached copy of an ambiguous version apart from every other.
	suffix string
}

// New returns the version of a file with that ETag, which may be empty.
func New(etag string, modified time.Time, size int64) Version {
	if etag == "" {
		etag = "@" + strconv.FormatInt(modified.Unix(), 10) + "/" + strconv.FormatInt(size, 10)
	}
	return Version{label: etag, Size: size}
}

// Origin returns what New was given: the ETag, or else the date.
func (v Version) Origin() (etag string, modified time.Time) {
	var seconds int64
	if _, err := fmt.Sscanf(v.label, "@%d/", &seconds); err == nil {
		if modified = time.Unix(seconds, 0); New("", modified, v.Size).label == v.label {
			return "", modified
		}
	}
	return v.label, modified
}

// Likeness is the result of a comparison.
type Likeness uint8

// The results, from the least alike.
const (
	Different Likeness = iota
	// Relisted means that only the lengths differ, and a listing has had one of them wrong.
	Relisted
	// Unknown means that nothing tells them apart, but one is ambiguous. Only their contents can.
	Unknown
	Same
)

// Alike reports whether nothing tells the two apart.
func (l Likeness) Alike() bool { return l >= Unknown }

// Compare is the one comparison of two versions of a file.
func (v Version) Compare(other Version) Likeness {
	ambiguous := v.Ambiguous || other.Ambiguous
	switch {
	case v.label != other.label:
		return Different
	case v.Size == other.Size && ambiguous:
		return Unknown
	case v.Size == other.Size:
		return Same
	case ambiguous && !v.Mislisted && !other.Mislisted:
		return Different
	}
	return Relisted
}

// Private returns v with a key that only the same four numbers give again.
func (v Version) Private(mount int64, file, epoch, saves uint64) Version {
	v.suffix = fmt.Sprintf("~%d.%d.%d.%d", mount, file, epoch, saves)
	return v
}

// Key is the version's name in the content cache, which stores it.
func (v Version) Key() string { return v.label + v.suffix }

var privateSuffix = regexp.MustCompile(`~\d+\.\d+\.\d+\.\d+$`)

// FromKey returns the version that the content cache has under a key.
func FromKey(key string, size int64) Version {
	suffix := privateSuffix.FindString(key)
	return Version{label: key[:len(key)-len(suffix)], Size: size, Ambiguous: suffix != "", suffix: suffix}
}
