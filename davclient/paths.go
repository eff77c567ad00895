package davclient

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
)

// nameRules are the names that a server is known to refuse. All are in lower case.
type nameRules struct {
	names, stems, characters, endings []string
	longest                           int // in bytes; 0 if unknown
	noControls                        bool
}

// CheckName returns an error that is ErrBadName or ErrNameTooLong if the server is known to
// refuse name. It makes no request.
func (c *Client) CheckName(name string) error {
	if !validName(name) {
		return fmt.Errorf("%q: %w", name, ErrBadName)
	}
	if _, err := c.encodeName(name); err != nil {
		return err
	}
	if err := cmp.Or(c.refuseMisread(addressed, name), c.refuseMisread(arrives, name)); err != nil {
		return err
	}
	rules := c.caps.Load().names
	if rules == nil {
		return nil
	}
	if rules.longest > 0 && len(name) > rules.longest {
		return fmt.Errorf("%q: %w: the limit is %d bytes", name, ErrNameTooLong, rules.longest)
	}
	if reason := rules.objection(strings.ToLower(name)); reason != "" {
		return fmt.Errorf("%q: %w: %s", name, ErrBadName, reason)
	}
	return nil
}

func (r *nameRules) objection(name string) string {
	stem := name
	if dot := strings.IndexByte(name[1:], '.'); dot >= 0 {
		stem = name[:dot+1]
	}
	if slices.Contains(r.names, name) || slices.Contains(r.stems, stem) {
		return "it is reserved"
	}
	if r.noControls && strings.ContainsFunc(name, func(r rune) bool { return r < ' ' }) {
		return "it contains a control character"
	}
	for _, character := range r.characters {
		if character != "" && strings.Contains(name, character) {
			return fmt.Sprintf("it contains %q", character)
		}
	}
	for _, ending := range r.endings {
		if ending != "" && strings.HasSuffix(name, ending) {
			return fmt.Sprintf("it ends with %q", ending)
		}
	}
	return ""
}

// validName reports whether name can be one element of a path.
func validName(name string) bool {
	return name != "" && name != "." && name != ".." && strings.IndexByte(name, '/') < 0 && strings.IndexByte(name, 0) < 0
}

// locate connects if that is still to be done, and returns the escaped URL path for path, once it
// is ruled out that the server takes that for another.
func (c *Client) locate(ctx context.Context, path string, dir bool) (string, error) {
	if err := c.ensureConnected(ctx); err != nil {
		return "", err
	}
	target, err := c.target(c.caps.Load().root, path, dir)
	if err != nil {
		return "", err
	}
	return target, c.vetPath(ctx, path)
}

// locateNew is locate for a name that may be about to be made.
func (c *Client) locateNew(ctx context.Context, path string, dir bool) (string, error) {
	target, err := c.locate(ctx, path, dir)
	return target, cmp.Or(err, c.refuseMisread(arrives, path))
}

func (c *Client) target(root, path string, dir bool) (string, error) {
	if path == "" {
		return root, nil
	}
	target := []byte(root)
	for name := range strings.SplitSeq(path, "/") {
		if !validName(name) {
			return "", fmt.Errorf("path %q: %w", path, ErrBadName)
		}
		encoded, err := c.encodeName(name)
		if err != nil {
			return "", err
		}
		target = append(appendEscaped(target, encoded), '/')
	}
	if !dir {
		target = target[:len(target)-1]
	}
	return string(target), nil
}

// appendEscaped escapes all but the unreserved characters: some servers cut a name at a bare ";".
func appendEscaped(out []byte, name string) []byte {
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
