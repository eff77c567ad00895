// Package naming turns paths into URLs and hrefs into paths, and knows how servers misread names.
// It makes no request.
package naming

import (
	"cmp"
	"fmt"
	"strings"

	"golang.org/x/text/encoding"

	"github.com/davfs/davfs/internal/dav/davxml"
	"github.com/davfs/davfs/internal/dav/fault"
	"github.com/davfs/davfs/internal/dav/proof"
)

// Mapper spells paths for one server.
type Mapper struct {
	server  *proof.Server
	charset encoding.Encoding // nil for UTF-8
}

// New returns a mapper for a server whose names are in that character set, or in UTF-8 if it is empty.
func New(server *proof.Server, charset string) (*Mapper, error) {
	m := &Mapper{server: server}
	if charset != "" && !davxml.IsUTF8(charset) {
		if m.charset = davxml.LookupCharset(charset); m.charset == nil {
			return nil, fmt.Errorf("unknown character set %q: use an IANA name such as ISO-8859-1", charset)
		}
	}
	return m, nil
}

// WithSlash returns a URL path that ends in one slash.
func WithSlash(path string) string { return strings.TrimRight(path, "/") + "/" }

func (m *Mapper) encodeName(name string) (string, error) {
	if m.charset == nil {
		return name, nil
	}
	encoded, err := m.charset.NewEncoder().String(name)
	if err != nil {
		return "", fmt.Errorf("%q: %w: it cannot be written in the server's character set", name, fault.ErrBadName)
	}
	return encoded, nil
}

// DecodeName refuses a name that would not lead back to the same file.
func (m *Mapper) DecodeName(name string) (string, bool) {
	if m.charset == nil {
		return name, true
	}
	decoded, err := m.charset.NewDecoder().String(name)
	if err != nil {
		return "", false
	}
	again, err := m.encodeName(decoded)
	return decoded, err == nil && again == name
}

// CheckName returns an error that is ErrBadName or ErrNameTooLong if the server is known to
// refuse name. It makes no request.
func (m *Mapper) CheckName(name string) error {
	if !ValidName(name) {
		return fmt.Errorf("%q: %w", name, fault.ErrBadName)
	}
	if _, err := m.encodeName(name); err != nil {
		return err
	}
	if err := cmp.Or(m.RefuseMisread(Addressed, name), m.RefuseMisread(Arrives, name)); err != nil {
		return err
	}
	rules := m.server.Profile().Names
	if rules == nil {
		return nil
	}
	if rules.Longest > 0 && len(name) > rules.Longest {
		return fmt.Errorf("%q: %w: the limit is %d bytes", name, fault.ErrNameTooLong, rules.Longest)
	}
	if reason := rules.Objection(strings.ToLower(name)); reason != "" {
		return fmt.Errorf("%q: %w: %s", name, fault.ErrBadName, reason)
	}
	return nil
}

// ValidName reports whether name can be one element of a path.
func ValidName(name string) bool {
	return name != "" && name != "." && name != ".." && strings.IndexByte(name, '/') < 0 && strings.IndexByte(name, 0) < 0
}

// Target returns the escaped URL path of a path below root. A folder's ends in a slash.
func (m *Mapper) Target(root, path string, dir bool) (string, error) {
	if path == "" {
		return root, nil
	}
	target := []byte(root)
	for name := range strings.SplitSeq(path, "/") {
		if !ValidName(name) {
			return "", fmt.Errorf("path %q: %w", path, fault.ErrBadName)
		}
		encoded, err := m.encodeName(name)
		if err != nil {
			return "", err
		}
		target = append(AppendEscaped(target, encoded), '/')
	}
	if !dir {
		target = target[:len(target)-1]
	}
	return string(target), nil
}

// AppendEscaped escapes all but the unreserved characters: some servers cut a name at a bare ";".
func AppendEscaped(out []byte, name string) []byte {
	const hex = "0123456789ABCDEF"
	for _, b := range []byte(name) {
		if unreserved(b) {
			out = append(out, b)
		} else {
			out = append(out, '%', hex[b>>4], hex[b&15])
		}
	}
	return out
}

func unreserved(b byte) bool {
	return 'a' <= b && b <= 'z' || 'A' <= b && b <= 'Z' || '0' <= b && b <= '9' || strings.IndexByte("-._~", b) >= 0
}
