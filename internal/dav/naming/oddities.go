package naming

import (
	"crypto/rand"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/dav/fault"
	"github.com/davfs/davfs/internal/dav/proof"
)

// A server may read a name as another: cut it at a "?", decode it twice or not at all, drop a
// trailing dot. Which it does depends on the character and on where the name travels, so each of
// those pairs is a behaviour of its own.

// Oddity is something in a name that servers misread: a character, or one of these.
type Oddity string

// The oddities that are not one character.
const (
	BeyondASCII  Oddity = "characters beyond ASCII"
	looksEscaped Oddity = "% before two hex digits"
	OddEnding    Oddity = "a final dot or space"
	OddStart     Oddity = "a leading space"
	Controls     Oddity = "control characters"
)

// Route is a way that a name travels.
type Route string

// The routes, each worded as the behaviour of getting an oddity right on it.
const (
	Addressed     Route = "reads %s in a request's path"
	Arrives       Route = proof.ListsNewName + "%s"
	InDestination Route = "reads %s in a new name for a rename"
	InFolderOfIt  Route = "reads %s in the folder of a new name for a rename"
	// Unescaped is added to those two for a server that decodes nothing there.
	Unescaped Route = ", sent as it is"
)

// ChangedBy is the route of the path of a request that can destroy. A server may read it otherwise
// than it reads that of the look before.
func ChangedBy(method string) Route { return Route("reads %s in the path of a " + method) }

func (h Oddity) String() string {
	if len(h) == 1 {
		return strconv.Quote(string(h))
	}
	return string(h)
}

// Behaviour is that of reading an oddity right on this route.
func (r Route) Behaviour(h Oddity) proof.Behaviour { return proof.Behaviour(fmt.Sprintf(string(r), h)) }

// OdditiesIn returns those of a path, each once.
func OdditiesIn(path string) (found []Oddity) {
	add := func(h Oddity) {
		if !slices.Contains(found, h) {
			found = append(found, h)
		}
	}
	for i := range len(path) {
		switch b := path[i]; {
		case b >= utf8.RuneSelf:
			add(BeyondASCII)
		case b < ' ' || b == 0x7f:
			add(Controls)
		case b != '/' && !unreserved(b):
			add(Oddity(path[i : i+1]))
		}
		if ends := i+1 == len(path) || path[i+1] == '/'; ends && (path[i] == '.' || path[i] == ' ') {
			add(OddEnding)
		}
		if path[i] == ' ' && (i == 0 || path[i-1] == '/') {
			add(OddStart)
		}
	}
	if slices.Contains(found, "%") && Unescape(path) != path {
		add(looksEscaped)
	}
	return found
}

// subject is the part of a path that a route's behaviours are about.
func (r Route) subject(path string) string {
	folder, name := davpath.Split(path)
	switch Route(strings.TrimSuffix(string(r), string(Unescaped))) {
	case Arrives, InDestination:
		return name
	case InFolderOfIt:
		return folder
	}
	return path
}

// Unproved returns the oddities in a path that the server has not been seen to get right.
func (m *Mapper) Unproved(r Route, path string) []Oddity {
	return slices.DeleteFunc(OdditiesIn(r.subject(path)), func(h Oddity) bool { return m.server.Proved(r.Behaviour(h)) })
}

// RefuseMisread returns ErrBadName if the server has been seen to get an oddity in the path wrong.
func (m *Mapper) RefuseMisread(r Route, path string) error {
	for _, h := range OdditiesIn(r.subject(path)) {
		if m.server.Disproved(r.Behaviour(h)) {
			return fmt.Errorf("%q: %w: it takes a name with %v for another", "/"+path, fault.ErrBadName, h)
		}
	}
	return nil
}

// Decoy returns a name that no file has, and that a server which misreads the oddity takes for the
// folder that it is in. It is "" for an oddity that cannot shorten a name.
func (h Oddity) Decoy() string {
	switch h {
	case "?", ";", "#":
		return string(h) + rand.Text()
	case `\`:
		return `\\\\\\\`
	case looksEscaped:
		return "%2F%2F%2F%2F"
	case OddEnding:
		return " . . . ."
	}
	return ""
}

// Misreading is a path that a server would take a Destination for if it got the oddity wrong, or, if
// there is none, if it decoded nothing.
type Misreading struct {
	Path   string
	Oddity Oddity
}

// Misreadings returns what a path with those oddities could be taken for.
func Misreadings(path string, oddities []Oddity) (misreadings []Misreading) {
	var escaped []string
	for element := range strings.SplitSeq(path, "/") {
		escaped = append(escaped, string(AppendEscaped(nil, element)))
	}
	add := func(h Oddity, others ...string) {
		for _, other := range others {
			other = strings.Trim(other, "/")
			if other != path && !slices.ContainsFunc(misreadings, func(s Misreading) bool { return s.Path == other }) {
				misreadings = append(misreadings, Misreading{other, h})
			}
		}
	}
	add("", strings.Join(escaped, "/"))
	folder, name := davpath.Split(path)
	for _, h := range oddities {
		switch h {
		case "?", ";", "#":
			whole, _, _ := strings.Cut(path, string(h))
			last, _, _ := strings.Cut(name, string(h))
			add(h, whole, davpath.Join(folder, last))
		case "+":
			add(h, strings.ReplaceAll(path, "+", " "))
		case `\`:
			add(h, strings.ReplaceAll(path, `\`, "/"))
		case looksEscaped:
			add(h, Unescape(path))
		case OddEnding:
			add(h, eachName(path, strings.TrimRight, ". "), eachName(path, strings.TrimRight, " "), eachName(path, strings.Trim, " "))
		case OddStart:
			add(h, eachName(path, strings.TrimLeft, " "), eachName(path, strings.Trim, " "))
		case Controls:
			add(h, eachName(path, strings.Trim, " \t\r\n\v\f"))
		}
	}
	return misreadings
}

func eachName(path string, trim func(name, cutset string) string, cutset string) (trimmed string) {
	for name := range strings.SplitSeq(path, "/") {
		if name = trim(name, cutset); name != "" {
			trimmed = davpath.Join(trimmed, name)
		}
	}
	return trimmed
}
