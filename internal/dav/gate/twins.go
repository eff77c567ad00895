package gate

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"

	"github.com/davfs/davfs/internal/dav/fault"
	"github.com/davfs/davfs/internal/dav/naming"
	"github.com/davfs/davfs/internal/dav/transport"
)

// A server may trim or cut the name in a change and not in the look before it. A twin is a name
// that a path could so be taken for.

// MisreadError means that a new file has been stored under its twin's name. It is ErrBadName.
type MisreadError struct{ Path, Twin string }

func (e *MisreadError) Error() string {
	return fmt.Sprintf("%q: %v: it takes it for %q", "/"+e.Path, fault.ErrBadName, "/"+e.Twin)
}

func (e *MisreadError) Unwrap() error { return fault.ErrBadName }

// ruleOutTwins returns the twins that are free. If one is in use, a trial must show that the server
// tells the two apart.
func (gt *Gate) ruleOutTwins(ctx context.Context, ch Change) ([]naming.Stray, error) {
	if !slices.Contains([]string{http.MethodPut, http.MethodDelete, transport.MethodMove}, ch.Method) {
		return nil, nil // they destroy nothing at their path
	}
	route := naming.ChangedBy(ch.Method)
	if err := gt.paths.RefuseMisread(route, ch.Path); err != nil {
		return nil, err
	}
	twins := slices.DeleteFunc(naming.Misreadings(ch.Path, gt.paths.Unproved(route, ch.Path)), func(s naming.Stray) bool { return s.Hazard == "" })
	for _, twin := range twins {
		there, err := gt.read.LookUp(ctx, twin.Path)
		if err != nil && !errors.Is(err, fault.ErrDenied) {
			return nil, err
		}
		if there == nil {
			continue
		}
		switch err := gt.try(ctx, ch, nil); {
		case err == nil:
			gt.sawTwins(ch, twins, true)
			return nil, nil
		case errors.Is(err, fault.ErrNoEffect):
			gt.sawTwins(ch, []naming.Stray{twin}, false)
			return nil, fmt.Errorf("%q: %w: it could take it for %q", "/"+ch.Path, fault.ErrBadName, "/"+twin.Path)
		case ch.To != "" && !inconclusive(ctx, err):
			return nil, ErrNoTransfer // it may only be that the server cannot make such a rename
		default:
			return nil, fmt.Errorf("finding out whether the server takes %q for %q: %w", "/"+ch.Path, "/"+twin.Path, err)
		}
	}
	return twins, nil
}

// checkTwins follows a change that has succeeded while its twins were free.
func (gt *Gate) checkTwins(ctx context.Context, ch Change, twins []naming.Stray) error {
	if len(twins) == 0 {
		return nil
	}
	made, err := gt.read.LookUp(ctx, ch.Path)
	if err != nil || ch.Method != http.MethodPut {
		if err == nil && made == nil {
			gt.sawTwins(ch, twins, true)
		}
		return nil //nolint:nilerr // The change is made, and the proof can wait for the next.
	}
	for _, twin := range twins {
		if there, err := gt.read.LookUp(ctx, twin.Path); err != nil || there != nil && made != nil {
			return nil //nolint:nilerr // likewise
		} else if there != nil {
			gt.sawTwins(ch, []naming.Stray{twin}, false)
			return &MisreadError{ch.Path, twin.Path}
		}
	}
	if made != nil {
		gt.sawTwins(ch, twins, true)
	}
	return nil
}

func (gt *Gate) sawTwins(ch Change, twins []naming.Stray, toldApart bool) {
	for _, twin := range twins {
		gt.server.Saw(naming.ChangedBy(ch.Method).Claim(twin.Hazard), toldApart)
	}
}
