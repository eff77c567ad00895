package prefetch

import (
	"cmp"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/davfs/davfs/cache"
)

// key is a way in which programs sort the members of a folder. The likelier come first.
type key uint8

const (
	asListed   key = iota // find, grep, tar
	byPath                // sort, rsync, git: a folder's name ends in a slash
	byName                // Go's WalkDir, Python's sorted
	byInode               // cp
	byLetters             // ls and sort in most locales: case and punctuation do not count
	byNumber              // sort -V, file managers
	listedBack            // a walk with a stack
	nameBack
	keys
)

// member is a name in a folder.
type member struct {
	name string
	dir  bool
}

// compare orders two members of the folder with that inode number.
func (p *Predictor) compare(k key, folder uint64, a, b member) int {
	var order int
	switch k {
	case asListed:
		order = cmp.Compare(cache.Position(a.name), cache.Position(b.name))
	case byPath:
		order = comparePaths(a, b)
	case byInode:
		order = cmp.Compare(p.opts.Inode(folder, a.name), p.opts.Inode(folder, b.name))
	case byLetters:
		order = compareLetters(a.name, b.name)
	case byNumber:
		order = compareNumbers(a.name, b.name)
	case listedBack:
		order = cmp.Compare(cache.Position(b.name), cache.Position(a.name))
	case nameBack:
		order = strings.Compare(b.name, a.name)
	}
	if order != 0 {
		return order
	}
	return strings.Compare(a.name, b.name)
}

func comparePaths(a, b member) int {
	if rest, ok := strings.CutPrefix(b.name, a.name); ok && a.dir && rest != "" {
		return cmp.Compare('/', rest[0])
	}
	if rest, ok := strings.CutPrefix(a.name, b.name); ok && b.dir && rest != "" {
		return cmp.Compare(rest[0], '/')
	}
	return 0
}

func compareLetters(a, b string) int {
	for {
		var x, y rune
		x, a = nextLetter(a)
		y, b = nextLetter(b)
		if x != y || x == 0 {
			return cmp.Compare(x, y)
		}
	}
}

// nextLetter returns the first letter or digit in lower case, or 0, and what follows it.
func nextLetter(s string) (letter rune, rest string) {
	for s != "" {
		r, size := utf8.DecodeRuneInString(s)
		if s = s[size:]; unicode.IsLetter(r) || unicode.IsDigit(r) {
			return unicode.ToLower(r), s
		}
	}
	return 0, ""
}

func compareNumbers(a, b string) int {
	for a != "" && b != "" {
		x, y := digits(a), digits(b)
		if x == "" || y == "" {
			x, y = a[:1], b[:1]
		}
		a, b = a[len(x):], b[len(y):]
		if len(x) > 1 || len(y) > 1 {
			x, y = strings.TrimLeft(x, "0"), strings.TrimLeft(y, "0")
		}
		if order := cmp.Or(cmp.Compare(len(x), len(y)), strings.Compare(x, y)); order != 0 {
			return order
		}
	}
	return cmp.Compare(len(a), len(b))
}

// digits returns the digits that s starts with.
func digits(s string) string {
	n := 0
	for n < len(s) && '0' <= s[n] && s[n] <= '9' {
		n++
	}
	return s[:n]
}
