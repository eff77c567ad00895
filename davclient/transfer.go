package davclient

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/davfs/davfs/internal/base/davpath"
)

// Transfer describes a Move or a Copy.
type Transfer struct {
	From, To string
	// Dir says that From is a folder, which goes with all that is in it.
	Dir bool
	// Source and Target are the conditions on From and To. Unless Target.Absent is set, whatever
	// is at To is replaced.
	Source, Target Condition
}

// DetourError means that this server cannot safely be asked for that Move or Copy. The content has
// to be read and stored instead. It is ErrUnsupported.
type DetourError struct {
	// From is where the source is now. It differs from Transfer.From only if the server moved it to
	// a wrong name, and could misread the old one too.
	From   string
	reason string
	// onSuspicion means that nothing was sent, since the destination might be read as a name in use.
	onSuspicion bool
}

func (e *DetourError) Error() string { return e.reason }
func (e *DetourError) Unwrap() error { return ErrUnsupported }

// The ways to name a destination.
const (
	destinationURL = iota
	destinationPath
	// destinationPlainURL is for a server behind a proxy that ends TLS, which takes https for another's.
	destinationPlainURL
	destinationForms
)

func (c *Client) destinationLadder() ladder {
	l := ladder{name: "Destination", rungs: destinationForms, refusals: formRefusals(http.StatusBadGateway)}
	if c.base.Scheme == "http" {
		l.rungs = destinationPlainURL
	}
	return l
}

// Move renames a file or a folder. If the server cannot, it returns a *DetourError.
func (c *Client) Move(ctx context.Context, t Transfer) error {
	aliased, err := c.sameButForCase(ctx, t)
	if err != nil {
		return err
	}
	if aliased {
		return c.moveByThirdName(ctx, t)
	}
	err = c.moveDirectly(ctx, t)
	// A folder is dear to move member by member. The first step shows how the server reads such a name.
	if detour, ok := errors.AsType[*DetourError](err); ok && detour.onSuspicion && t.Dir && t.Target.Absent {
		return c.moveByThirdName(ctx, t)
	}
	return err
}

func (c *Client) moveDirectly(ctx context.Context, t Transfer) error {
	if t.Dir {
		return c.moveFolder(ctx, t)
	}
	return c.transfer(ctx, methodMove, t)
}

// Copy copies a file or a folder on the server. If the server cannot, it returns a *DetourError.
func (c *Client) Copy(ctx context.Context, t Transfer) error {
	aliased, err := c.sameButForCase(ctx, t)
	if err != nil {
		return err
	}
	if aliased {
		return fmt.Errorf("%q is %q to this server: %w", "/"+t.To, "/"+t.From, ErrPrecondition)
	}
	t.Source.Locks = nil // reading needs none, and some servers check them against the destination
	return c.transfer(ctx, methodCopy, t)
}

// transit is the state of one MOVE or COPY.
type transit struct {
	*Client
	Transfer
	method string
	// hazards are the claims about the destination's name that are not proved yet, and strays the
	// free names that the server might take it for.
	hazards map[claim]hazard
	strays  []stray
	// raw means that the destination is sent without escapes.
	raw bool
	// strayFolder is the top folder of a stray that would need new folders, if it is free.
	strayFolder string
	// source is what was at From, if the result is to be checked.
	source *Resource
}

func (c *Client) transfer(ctx context.Context, method string, t Transfer) error {
	if t.From == "" || t.To == "" || davpath.Within(t.To, t.From) || davpath.Within(t.From, t.To) {
		return fmt.Errorf("%s to %q: %w: the one contains the other", describe(method, t.From), "/"+t.To, ErrDenied)
	}
	if _, err := c.locate(ctx, t.From, t.Dir); err != nil {
		return err
	}
	if _, err := c.locateNew(ctx, t.To, t.Dir); err != nil {
		return err
	}
	x := &transit{Client: c, Transfer: t, method: method, hazards: map[claim]hazard{}, raw: c.disproved(decodesDestination)}
	if err := x.prepare(ctx); err != nil {
		return unsentError{err}
	}
	err := x.send(ctx)
	if _, unsent := errors.AsType[unsentError](err); unsent {
		return err
	}
	if err != nil {
		err = x.lookIntoFailure(ctx, err)
	} else if x.source != nil {
		err = x.checkSuccess(ctx)
	}
	if detour, ok := errors.AsType[*DetourError](err); ok && detour.From == t.From && !x.raw && c.disproved(decodesDestination) {
		return c.transfer(ctx, method, t)
	}
	if err != nil {
		return err
	}
	if method == methodMove {
		c.moved(t.From, t.To, t.Dir)
	} else {
		c.moved(t.To, "", false)
	}
	return nil
}

func (x *transit) String() string {
	return fmt.Sprintf("%s to %q", describe(x.method, x.From), "/"+x.To)
}

func (x *transit) detour(reason string) *DetourError {
	return &DetourError{From: x.From, reason: x.String() + ": " + reason}
}

// replacing reports whether there may be something at the destination.
func (x *transit) replacing() bool {
	return !x.Target.Absent && (x.Target.Match == nil || !x.Target.Match.Placeholder)
}

// works is the claim that the server does this kind of transfer.
func (x *transit) works() claim {
	file, overFile, folder := movesFiles, movesOverFiles, movesFolders
	if x.method == methodCopy {
		file, overFile, folder = copiesFiles, copiesOverFiles, copiesFolders
	}
	switch {
	case x.Dir && x.replacing():
		return folder + " over a folder"
	case x.Dir:
		return folder
	case x.replacing():
		return overFile
	}
	return file
}

// prepare rules out that the request destroys anything under another name.
func (x *transit) prepare(ctx context.Context) error {
	if x.disproved(x.works()) {
		return x.detour("the server cannot do that in one request")
	}
	var hazards []hazard
	for _, r := range []route{inDestination, inFolderOfIt} {
		if x.raw {
			r += unescaped
		}
		for _, h := range x.unproved(r, x.To) {
			if x.disproved(r.claim(h)) || x.raw && !x.travelsRaw(r, h) {
				return x.detour(fmt.Sprintf("the server misreads %v there", h))
			}
			hazards, x.hazards[r.claim(h)] = append(hazards, h), h
		}
	}
	if len(hazards) > 0 {
		x.strays = misreadings(x.To, hazards)
	}
	if x.proved(decodesDestination) {
		x.strays = slices.DeleteFunc(x.strays, func(s stray) bool { return s.hazard == "" })
	}
	for _, stray := range x.strays {
		if stray.hazard == "" {
			x.findStrayFolder(ctx, stray.path)
		}
		there, err := x.lookUp(ctx, stray.path)
		if there != nil {
			detour := x.detour(fmt.Sprintf("the server might take that for %q", "/"+stray.path))
			detour.onSuspicion = true
			return detour
		} else if err != nil && !errors.Is(err, ErrDenied) {
			return err
		}
	}
	untested := x.method == methodMove && !x.Dir && (x.verdict(moveKeepsVersion) == Unknown ||
		x.Source.Match != nil && x.Source.Match.Meta != "" && x.verdict(moveKeepsProperties) == Unknown)
	if len(hazards) == 0 && x.proved(x.works()) && !untested {
		return nil
	}
	source, err := x.statOnce(ctx, x.From)
	x.source = &source
	return err
}

// travelsRaw reports whether a header can carry the hazard without escapes. Servers trim from its
// end whatever is not printable ASCII. A space goes first, since it is known what else it can become.
func (x *transit) travelsRaw(r route, h hazard) bool {
	literal := x.proved((inDestination + unescaped).claim(" ")) || x.proved((inFolderOfIt + unescaped).claim(" "))
	return h == " " || literal && h != controls && (r == inFolderOfIt+unescaped || h != beyondASCII && h != oddEnding)
}

// findStrayFolder notes the first folder of a stray that is not the destination's own, if it is
// free, since some servers make the folders that a destination lacks.
func (x *transit) findStrayFolder(ctx context.Context, stray string) {
	top := ""
	for folder := range davpath.Ancestors(stray) {
		if !davpath.Within(x.To, folder) && (top == "" || len(folder) < len(top)) {
			top = folder
		}
	}
	if top == "" {
		return
	}
	if there, err := x.lookUp(ctx, top); there == nil && err == nil {
		x.strayFolder = top
	}
}

func (x *transit) send(ctx context.Context) error {
	root := x.caps.Load().root
	from, fromErr := x.target(root, x.From, x.Dir)
	to, toErr := x.target(root, x.To, x.Dir)
	if err := errors.Join(fromErr, toErr); err != nil {
		return unsentError{err}
	}
	if x.raw {
		to = unescape(to)
	}
	source := guard{path: x.From, ifMatch: moveSourceMatch, source: true}
	target := guard{path: x.To, ifMatch: moveTargetMatch, ifAbsent: moveAbsent, destination: true}
	if x.method == methodCopy {
		source.ifMatch, target.ifMatch, target.ifAbsent = copySourceMatch, copyTargetMatch, copyAbsent
	}
	guards := guardsFor(x.Target, target)
	if x.Source.Match != nil && !x.Source.Match.Placeholder {
		guards = append(guardsFor(x.Source, source), guards...)
	}
	destinations := x.destinationLadder()
	origins := [destinationForms]string{destinationURL: x.origin(), destinationPath: "", destinationPlainURL: "http://" + x.base.Host}
	return x.apply(ctx, change{
		method: x.method, path: x.From, dir: x.Dir, locks: x.Source.Locks, to: x.To, toLocks: x.Target.Locks,
		guards: guards, ladders: []ladder{destinations},
		// With a misread destination, a false condition would be about another file.
		cheap: len(x.hazards) == 0,
		build: func(in forms) *request {
			req := newRequest(x.method, x.From, from)
			if x.Dir || x.method == methodCopy {
				req.patience = treePatience * x.timeout
			}
			if x.Dir {
				req.header.Set("Depth", depthTree)
			}
			req.header.Set("Overwrite", "T")
			req.header.Set("Destination", origins[in[destinations.name]]+to)
			return req
		},
	})
}

// excusePrefixes is for a server that would demand the token for "a" of "a.tmp" too, where there is
// no such lock.
func (c *Client) excusePrefixes(h *ifHeader, targets ...string) {
	for i, list := range h.lists {
		h.lists[i].tokenOptional = list.token != "" && slices.ContainsFunc(targets, func(target string) bool {
			rest, ok := strings.CutPrefix(c.origin()+target, strings.TrimSuffix(list.url, "/"))
			return ok && rest != "" && rest[0] != '/'
		})
	}
}
