package config

import (
	"cmp"
	"fmt"
	"net"
	"net/url"
	"path/filepath"
	"slices"
	"strings"
	"unicode"
)

// nearMiss is a line of the secrets file that may have been meant for this mount.
type nearMiss struct {
	line int
	// how completes "line 3". It repeats nothing of the line that may be a password.
	how string
	// distance is 0 for the likeliest.
	distance int
}

// likeliest words the closest few, and prefers later lines as matching does.
func likeliest(misses []nearMiss) []string {
	const most = 2
	slices.SortFunc(misses, func(a, b nearMiss) int { return cmp.Or(a.distance-b.distance, b.line-a.line) })
	var remarks []string
	for _, miss := range misses[:min(len(misses), most)] {
		if miss.distance == misses[0].distance {
			remarks = append(remarks, fmt.Sprintf("its line %d %s", miss.line, miss.how))
		}
	}
	return remarks
}

// compare says how a first field that does not match differs from this mount. It says nothing of one that is far off.
func (l *loader) compare(key string) (how string, distance int) {
	c := l.config
	isPath := strings.HasPrefix(key, "/") || strings.HasPrefix(key, "~")
	switch {
	case hasOddBlank(key):
		return oddBlankAdvice, 1
	case isPath && c.Dir == "":
		return "is for a mount point, and only a URL was given", 4
	case isPath:
		path, _ := l.host.absolute(key)
		if path = RealPath(path); alike(path, c.Dir, "/") || filepath.Base(path) == filepath.Base(c.Dir) {
			return fmt.Sprintf("is for %s, not %s", describe("mount point", path, c.Dir), c.Dir), 1
		}
		return "", 0
	case strings.HasSuffix(c.Dir, filepath.Clean("/"+key)) && !strings.EqualFold(key, c.URL.Hostname()):
		return "needs the mount point's full path", 1
	}
	u, err := ParseURL(key)
	if strings.Contains(strings.ToLower(key), "@"+c.URL.Hostname()) && (err != nil || u.User != nil) {
		return "has a login inside its URL, which belongs in the fields after it", 1
	}
	if err != nil {
		return "", 0
	}
	return compareURLs(u, c.URL)
}

func compareURLs(written, wanted *url.URL) (how string, distance int) {
	var has, lacks []string
	differ := func(a, b, shown string) {
		if a != b {
			has, lacks = append(has, shown), append(lacks, b)
		}
	}
	differ(written.Scheme+"://", wanted.Scheme+"://", written.Scheme+"://")
	differ(written.Hostname(), wanted.Hostname(), describe("host", written.Hostname(), wanted.Hostname()))
	if written.Port() != wanted.Port() {
		port := cmp.Or(written.Port(), defaultPort(written.Scheme))
		differ(port, cmp.Or(wanted.Port(), defaultPort(wanted.Scheme)), "port "+port)
	}
	differ(written.Path, wanted.Path, describe("path", written.Path, wanted.Path))
	// A server may also be known by an address, or by a name that is quite another.
	onlyTheHost := len(has) == 1 && (wanted.Path != "/" || wanted.Port() != "" || net.ParseIP(wanted.Hostname()) != nil)
	if !alike(written.Hostname(), wanted.Hostname(), ".") && !onlyTheHost {
		return "", 0
	}
	return fmt.Sprintf("is for %s, not %s", strings.Join(has, " and "), strings.Join(lacks, " and ")), len(has)
}

// describe repeats what is written only if it is part of what is wanted. With a wrong separator, the
// first field runs on into the password.
func describe(part, written, wanted string) string {
	if strings.Contains(strings.ToLower(wanted), strings.ToLower(written)) {
		return "the " + part + " " + written
	}
	return "another " + part
}

const oddBlankAdvice = "has a no-break space or the like, as web pages do; separate its fields with plain spaces"

func hasOddBlank(field string) bool {
	return strings.ContainsFunc(field, func(r rune) bool { return r > unicode.MaxASCII && unicode.IsSpace(r) })
}

// alike reports whether two names differ by a slip of the hand, or by whole parts at one end.
func alike(a, b, separator string) bool {
	const slip = 2
	if a, b = strings.ToLower(a), strings.ToLower(b); len(a) > len(b) {
		a, b = b, a
	}
	return strings.HasPrefix(b, a+separator) || strings.HasSuffix(b, separator+a) || len(b)-len(a) <= slip && editDistance(a, b) <= slip
}
