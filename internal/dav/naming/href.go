package naming

import (
	"strconv"
	"strings"

	"golang.org/x/text/unicode/norm"

	"github.com/davfs/davfs/internal/base/davpath"
)

// MaxHref is well above PATH_MAX with every byte escaped.
const MaxHref = 16 << 10

// CleanHref returns the decoded path in an href, without empty or "." elements.
// A relative href is taken to be inside folder, which has that same form. It refuses an href with
// an element that cannot be a name.
//
// It is more lenient than a URL parser: servers leave spaces, UTF-8, "?" and "%" unescaped.
func CleanHref(href, folder string) (path string, ok bool) {
	if len(href) > MaxHref {
		return "", false
	}
	if !strings.HasPrefix(href, "/") {
		scheme, rest, absolute := strings.Cut(href, "://")
		if absolute && !strings.Contains(scheme, "/") {
			_, href, _ = strings.Cut(rest, "/")
		} else {
			path = folder
		}
	}
	href = strings.Trim(href, "/")
	plain := strings.IndexByte(href, '%') < 0 && !strings.Contains(href, "//") && !strings.Contains("/"+href+"/", "/./")
	var names []string
	for name := range strings.SplitSeq(href, "/") {
		if name == "" || name == "." {
			continue
		}
		if name = Unescape(name); !ValidName(name) {
			return "", false
		}
		if !plain {
			names = append(names, name)
		}
	}
	if !plain {
		href = strings.Join(names, "/")
	}
	return davpath.Join(path, href), true
}

// Unescape decodes %XX, and keeps a "%" that does not begin one.
func Unescape(text string) string {
	if strings.IndexByte(text, '%') < 0 {
		return text
	}
	out := make([]byte, 0, len(text))
	for i := 0; i < len(text); i++ {
		if text[i] == '%' && i+2 < len(text) {
			if b, err := strconv.ParseUint(text[i+1:i+3], 16, 8); err == nil {
				out = append(out, byte(b))
				i += 2
				continue
			}
		}
		out = append(out, text[i])
	}
	return string(out)
}

// SameFolder compares cleaned hrefs. Servers echo a folder in the case and form they store it in.
func SameFolder(a, b string) bool {
	return a == b || strings.EqualFold(norm.NFC.String(a), norm.NFC.String(b))
}

// PathOfHref returns the path that an href names, if that is below the root.
func (m *Mapper) PathOfHref(href string) (string, bool) {
	caps := m.server.Profile()
	full, ok := CleanHref(href, caps.HrefRoot)
	if !ok {
		return "", false
	}
	requested, _ := CleanHref(caps.Root, "")
	for _, root := range []string{caps.HrefRoot, requested} {
		if root == "" {
			return m.DecodeName(full)
		}
		if len(full) >= len(root) && strings.EqualFold(full[:len(root)], root) && (len(full) == len(root) || full[len(root)] == '/') {
			return m.DecodeName(strings.TrimPrefix(full[len(root):], "/"))
		}
	}
	return "", false
}
