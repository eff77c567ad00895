package davclient

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/davfs/davfs/internal/base/davpath"
)

// A server may read a name as another: cut it at a "?", decode it twice or not at all, drop a
// trailing dot. Which it does depends on the character and on where the name travels, so each of
// those pairs is a claim of its own.

// hazard is something in a name that servers misread: a character, or one of these.
type hazard string

const (
	beyondASCII  hazard = "characters beyond ASCII"
	looksEscaped hazard = "% before two hex digits"
	oddEnding    hazard = "a final dot or space"
	controls     hazard = "control characters"
)

// route is a way that a name travels.
type route string

const (
	addressed     route = "reads %s in a request's path"
	arrives       route = "lists a new name that has %s"
	inDestination route = "reads %s in a new name for a rename"
	inFolderOfIt  route = "reads %s in the folder of a new name for a rename"
	// unescaped is added to those two for a server that decodes nothing there.
	unescaped route = ", sent as it is"
)

func (h hazard) String() string {
	if len(h) == 1 {
		return strconv.Quote(string(h))
	}
	return string(h)
}

func (r route) claim(h hazard) claim { return claim(fmt.Sprintf(string(r), h)) }

func (r route) has(of claim) bool {
	start, _, _ := strings.Cut(string(r), "%s")
	return strings.HasPrefix(string(of), start)
}

// hazardsIn returns those of a path, each once.
func hazardsIn(path string) (found []hazard) {
	add := func(h hazard) {
		if !slices.Contains(found, h) {
			found = append(found, h)
		}
	}
	for i := range len(path) {
		switch b := path[i]; {
		case b >= utf8.RuneSelf:
			add(beyondASCII)
		case b < ' ' || b == 0x7f:
			add(controls)
		case b != '/' && !unreserved(b):
			add(hazard(path[i : i+1]))
		}
		if ends := i+1 == len(path) || path[i+1] == '/'; ends && (path[i] == '.' || path[i] == ' ') {
			add(oddEnding)
		}
	}
	if slices.Contains(found, "%") && unescape(path) != path {
		add(looksEscaped)
	}
	return found
}

// subject is the part of a path that a route's claims are about.
func (r route) subject(path string) string {
	folder, name := davpath.Split(path)
	switch route(strings.TrimSuffix(string(r), string(unescaped))) {
	case addressed:
		return path
	case inFolderOfIt:
		return folder
	}
	return name
}

// unproved returns the hazards in a path that the server has not been seen to get right.
func (c *Client) unproved(r route, path string) []hazard {
	return slices.DeleteFunc(hazardsIn(r.subject(path)), func(h hazard) bool { return c.proved(r.claim(h)) })
}

// refuseMisread returns ErrBadName if the server has been seen to get a hazard in the path wrong.
func (c *Client) refuseMisread(r route, path string) error {
	for _, h := range hazardsIn(r.subject(path)) {
		if c.disproved(r.claim(h)) {
			return fmt.Errorf("%q: %w: it takes a name with %v for another", "/"+path, ErrBadName, h)
		}
	}
	return nil
}

// decoy returns a name that no file has, and that a server which misreads the hazard takes for the
// folder that it is in. It is "" for a hazard that cannot shorten a name.
func (h hazard) decoy() string {
	switch h {
	case "?", ";", "#":
		return string(h) + rand.Text()
	case `\`:
		return `\\\\\\\`
	case looksEscaped:
		return "%2F%2F%2F%2F"
	case oddEnding:
		return " . . . ."
	}
	return ""
}

// vetPath rules out, by requests that change nothing, that the server takes path for a shorter one.
// Any other confusion is harmless, since a look and a change are then confused alike.
func (c *Client) vetPath(ctx context.Context, path string) error {
	for _, h := range hazardsIn(path) {
		decoy := h.decoy()
		if decoy == "" || c.verdict(addressed.claim(h)) != Unknown {
			continue
		}
		target, err := c.target(c.caps.Load().root, decoy, false)
		if err != nil {
			return err
		}
		found := false
		_, err = c.multistatus(ctx, newPropfind(path, target, depthSelf, "<D:resourcetype/><D:iscollection/>"), func(_ *response, e entry) error {
			found = found || !e.failed() && !e.blank()
			return nil
		})
		answered := err == nil || refusalOf(err) != nil && !IsTransient(err) && statusCode(err) != http.StatusUnauthorized
		if !answered {
			return unsentError{err}
		}
		c.saw(addressed.claim(h), !found)
	}
	return c.refuseMisread(addressed, path)
}

func (c *Client) isDown(ctx context.Context) bool {
	_, err := c.statOnce(ctx, "")
	return err != nil
}

// checkArrival is checkListed for what a PUT or MKCOL has just made, which it removes again if
// the server has given it another name.
func (c *Client) checkArrival(ctx context.Context, path string, dir bool, locks []Lock) error {
	misnamed := c.checkListed(ctx, path)
	if misnamed == nil {
		return nil
	}
	made, err := c.observe(ctx, path)
	if err == nil && dir {
		// It was not there a moment ago, and a server that misspells it may not list it at all.
		if empty, err := c.Empty(ctx, path); !empty && !errors.Is(err, errNoOwnEntry) {
			return misnamed
		}
	}
	if err == nil {
		_ = c.Delete(ctx, path, dir, Condition{Match: &made, Locks: locks}) // at worst it stays
	}
	return misnamed
}

// checkListed looks in the listing for a name that has just been made, if there is anything
// unproved about it. It returns ErrBadName if the server shows it under another.
func (c *Client) checkListed(ctx context.Context, path string) error {
	folder, name := davpath.Split(path)
	hazards := c.unproved(arrives, path)
	dotted := strings.HasPrefix(name, ".")
	if dotted && c.caps.Load().HidesDotfiles || len(hazards) == 0 && (!dotted || c.proved(listsDotfiles)) {
		return nil
	}
	var listed, misspelled bool
	_, _, err := c.awaitResult(ctx, func() (settled bool, err error) {
		made, err := c.lookUp(ctx, path)
		if made == nil {
			return false, err
		}
		l, err := c.list(ctx, folder)
		if err != nil {
			return false, err
		}
		listed = slices.ContainsFunc(l.members, func(r Resource) bool { return sameFolder(r.Name, name) })
		// A listing may only lag, or hide the name. It takes an entry that could be ours to show more.
		misspelled = !listed && (l.leftOut > 0 || l.deeper || slices.ContainsFunc(l.members, func(r Resource) bool {
			return r.Dir == made.Dir && r.Version() == made.Version()
		}))
		return listed || !misspelled && len(hazards) > 0, nil
	})
	switch {
	case err != nil:
		return nil //nolint:nilerr // The change is made, and the proof can wait for the next.
	case listed:
		for _, h := range hazards {
			c.saw(arrives.claim(h), true)
		}
		return nil
	case len(hazards) == 0:
		if made, _ := c.lookUp(ctx, path); made != nil {
			c.saw(listsDotfiles, false)
		}
		return nil
	case !misspelled || dotted && !c.proved(listsDotfiles):
		return nil
	case len(hazards) == 1:
		c.saw(arrives.claim(hazards[0]), false)
	}
	return fmt.Errorf("%q: %w: it lists it under another name", "/"+path, ErrBadName)
}

// stray is a path that a server would take a Destination for if it got the hazard wrong, or, if
// there is none, if it decoded nothing.
type stray struct {
	path   string
	hazard hazard
}

// misreadings returns the strays of a path with those hazards.
func misreadings(path string, hazards []hazard) (strays []stray) {
	var escaped []string
	for element := range strings.SplitSeq(path, "/") {
		escaped = append(escaped, string(appendEscaped(nil, element)))
	}
	add := func(h hazard, others ...string) {
		for _, other := range others {
			other = strings.Trim(other, "/")
			if other != path && !slices.ContainsFunc(strays, func(s stray) bool { return s.path == other }) {
				strays = append(strays, stray{other, h})
			}
		}
	}
	add("", strings.Join(escaped, "/"))
	folder, name := davpath.Split(path)
	for _, h := range hazards {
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
			add(h, unescape(path))
		case oddEnding:
			add(h, strings.TrimRight(path, ". "), strings.TrimRight(path, " "))
		}
	}
	return strays
}
