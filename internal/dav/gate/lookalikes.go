package gate

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"unicode"

	"golang.org/x/text/unicode/norm"

	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/dav/fault"
	"github.com/davfs/davfs/internal/dav/naming"
	"github.com/davfs/davfs/internal/dav/remote"
	"github.com/davfs/davfs/internal/dav/transport"
)

// A server may trim or cut the name in a change and not in the look before it. A lookalike is a name
// that a path could so be taken for.

// MisreadError means that a new file has been stored under its lookalike's name. It is ErrBadName.
type MisreadError struct{ Path, Lookalike string }

func (e *MisreadError) Error() string {
	return fmt.Sprintf("%q: %v: it takes it for %q", "/"+e.Path, fault.ErrBadName, "/"+e.Lookalike)
}

func (e *MisreadError) Unwrap() error { return fault.ErrBadName }

// ruleOutLookalikes returns the lookalikes that are free. If one is in use, a trial must show that the server
// tells the two apart.
func (gt *Gate) ruleOutLookalikes(ctx context.Context, ch Change) ([]naming.Misreading, error) {
	if !slices.Contains([]string{http.MethodPut, http.MethodDelete, transport.MethodMove}, ch.Method) {
		return nil, nil // they destroy nothing at their path
	}
	route := naming.ChangedBy(ch.Method)
	if err := gt.paths.RefuseMisread(route, ch.Path); err != nil {
		return nil, err
	}
	lookalikes := slices.DeleteFunc(naming.Misreadings(ch.Path, gt.paths.Unproved(route, ch.Path)), func(s naming.Misreading) bool { return s.Oddity == "" })
	for _, lookalike := range lookalikes {
		there, err := gt.read.LookUp(ctx, lookalike.Path)
		if err != nil && !errors.Is(err, fault.ErrDenied) {
			return nil, err
		}
		if there == nil {
			continue
		}
		switch err := gt.try(ctx, ch, nil); {
		case err == nil:
			gt.sawLookalikes(ch, lookalikes, true)
			return nil, nil
		case errors.Is(err, fault.ErrNoEffect):
			gt.sawLookalikes(ch, []naming.Misreading{lookalike}, false)
			return nil, fmt.Errorf("%q: %w: it could take it for %q", "/"+ch.Path, fault.ErrBadName, "/"+lookalike.Path)
		case ch.To != "" && !inconclusive(ctx, err):
			return nil, ErrNoTransfer // it may only be that the server cannot make such a rename
		default:
			return nil, fmt.Errorf("finding out whether the server takes %q for %q: %w", "/"+ch.Path, "/"+lookalike.Path, err)
		}
	}
	return lookalikes, nil
}

// checkLookalikes follows a change that has succeeded while its lookalikes were free.
func (gt *Gate) checkLookalikes(ctx context.Context, ch Change, lookalikes []naming.Misreading) error {
	if len(lookalikes) == 0 {
		return nil
	}
	made, err := gt.read.LookUp(ctx, ch.Path)
	if err != nil || ch.Method != http.MethodPut {
		if err == nil && made == nil {
			gt.sawLookalikes(ch, lookalikes, true)
		}
		return nil // the change is made, and the proof can wait for the next
	}
	for _, lookalike := range lookalikes {
		if there, err := gt.read.LookUp(ctx, lookalike.Path); err != nil || there != nil && made != nil {
			return nil //nolint:nilerr // likewise
		} else if there != nil {
			gt.sawLookalikes(ch, []naming.Misreading{lookalike}, false)
			return &MisreadError{ch.Path, lookalike.Path}
		}
	}
	if made != nil {
		gt.sawLookalikes(ch, lookalikes, true)
	}
	return nil
}

func (gt *Gate) sawLookalikes(ch Change, lookalikes []naming.Misreading, toldApart bool) {
	for _, lookalike := range lookalikes {
		gt.server.Saw(naming.ChangedBy(ch.Method).Behaviour(lookalike.Oddity), toldApart)
	}
}

// ruleOutCleaning is for a server that drops or replaces characters in the name of an upload, in ways
// that cannot be listed. Only a name with the same letters and digits is at risk from that.
func (gt *Gate) ruleOutCleaning(ctx context.Context, ch Change) error {
	unguarded := func(g Guard) bool {
		return g.match == nil && !gt.server.Proved(g.IfAbsent) || g.match != nil && g.match.Size == 0 && !gt.server.Proved(g.IfMatch)
	}
	if ch.Method != http.MethodPut || len(gt.paths.Unproved(naming.Arrives, ch.Path)) == 0 || !slices.ContainsFunc(ch.Guards, unguarded) {
		return nil
	}
	folder, name := davpath.Split(ch.Path)
	listing, err := gt.read.RawList(ctx, folder)
	if inconclusive(ctx, err) {
		return err
	} else if err != nil {
		return nil //nolint:nilerr // A folder that cannot be listed may still take uploads.
	}
	letters := lettersOf(name)
	i := slices.IndexFunc(listing.Members, func(r remote.Resource) bool { return r.Name != name && lettersOf(r.Name) == letters })
	if i < 0 {
		return nil
	}
	other := davpath.Join(folder, listing.Members[i].Name)
	if err = gt.try(ctx, ch, nil); errors.Is(err, fault.ErrNoEffect) {
		return fmt.Errorf("%q: %w: it could take it for %q", "/"+ch.Path, fault.ErrBadName, "/"+other)
	} else if err != nil {
		return fmt.Errorf("finding out whether the server takes %q for %q: %w", "/"+ch.Path, "/"+other, err)
	}
	return nil
}

// lettersOf returns a name's letters and digits, without case or accents.
func lettersOf(name string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsLetter(r) || unicode.IsDigit(r) {
			return unicode.ToLower(r)
		}
		return -1
	}, norm.NFKD.String(name))
}
