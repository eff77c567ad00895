// Package davpath handles paths below a mount's root: slash-separated, no slash at either end, "" for the root.
package davpath

import (
	"iter"
	"net/url"
	"strings"
)

// Join returns the path of name in dir. Either may be empty.
func Join(dir, name string) string {
	if dir == "" || name == "" {
		return dir + name
	}
	return dir + "/" + name
}

// Split is the reverse of Join.
func Split(path string) (dir, name string) {
	slash := strings.LastIndexByte(path, '/')
	return path[:max(0, slash)], path[slash+1:]
}

// Within reports whether path is root or lies below it.
func Within(path, root string) bool {
	rest, ok := strings.CutPrefix(path, root)
	return ok && (root == "" || rest == "" || rest[0] == '/')
}

// Moved returns where path, which is within from, ends up when from is renamed to to.
func Moved(path, from, to string) string { return to + path[len(from):] }

// Ancestors yields the folders above path, nearest first.
func Ancestors(path string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for path != "" {
			if path, _ = Split(path); !yield(path) {
				return
			}
		}
	}
}

// Bytes is a string that survives JSON though it need not be UTF-8: it is stored percent-encoded.
type Bytes string

// MarshalText implements encoding.TextMarshaler.
func (b Bytes) MarshalText() ([]byte, error) {
	return []byte(strings.ReplaceAll(url.PathEscape(string(b)), "%2F", "/")), nil
}

// UnmarshalText implements encoding.TextUnmarshaler.
func (b *Bytes) UnmarshalText(text []byte) error {
	plain, err := url.PathUnescape(string(text))
	*b = Bytes(plain)
	return err
}
