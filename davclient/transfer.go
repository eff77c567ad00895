package davclient

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/davfs/davfs/internal/fs/davpath"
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

// Move renames a file or a folder.
func (c *Client) Move(ctx context.Context, t Transfer) error {
	aliased, err := c.sameButForCase(ctx, t)
	if err != nil {
		return err
	}
	if aliased {
		err = c.changeCase(ctx, t)
	} else {
		err = c.transfer(ctx, methodMove, t)
	}
	if err == nil {
		c.aliases.move(t.From, t.To)
	}
	return err
}

// Copy copies a file or a folder on the server.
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

func (c *Client) transfer(ctx context.Context, method string, t Transfer) error {
	if t.From == "" || t.To == "" || davpath.Within(t.To, t.From) || davpath.Within(t.From, t.To) {
		return fmt.Errorf("%s to %q: %w: the one contains the other", describe(method, t.From), "/"+t.To, ErrDenied)
	}
	from, err := c.locate(ctx, t.From, t.Dir)
	if err != nil {
		return err
	}
	to, err := c.locate(ctx, t.To, t.Dir)
	if err != nil {
		return err
	}
	err = c.withMatchForm(ctx, t.From, t.Source.Match, func(form matchForm) error {
		req := newRequest(method, t.From, from)
		if t.Dir || method == methodCopy {
			req.patience = treePatience * c.timeout
		}
		if t.Dir {
			req.header.Set("Depth", depthTree)
		}
		if err := c.setTransferConditions(ctx, req, t, to, form); err != nil {
			return err
		}
		return c.callWithDestination(ctx, req, to)
	})
	if statusCode(err) == http.StatusForbidden {
		if _, statErr := c.statOnce(ctx, t.From); errors.Is(statErr, ErrNotFound) {
			return meaning(err, ErrNotFound)
		}
	}
	return c.blameParent(ctx, t.To, err)
}

func (c *Client) setTransferConditions(ctx context.Context, req *request, t Transfer, to string, form matchForm) error {
	caps := c.caps.Load()
	if caps.noIfMatchOnMove {
		form = matchInIfHeader
	}
	if caps.anyListPasses && t.Target.Match != nil {
		t.Source.Match = nil // only the destination can be lost
	}
	var h ifHeader
	if err := c.setCondition(ctx, req, &h, t.Dir, t.Source, form); err != nil {
		return err
	}
	if err := c.setDestinationCondition(ctx, req, &h, caps.root, t, to); err != nil {
		return err
	}
	if caps.prefixTags {
		// The token for "a" would be demanded of "a.tmp" too, where there is no such lock.
		for i, list := range h.lists {
			covers := func(target string) bool {
				rest, ok := strings.CutPrefix(c.origin()+target, strings.TrimSuffix(list.url, "/"))
				return ok && rest != "" && rest[0] != '/'
			}
			h.lists[i].tokenOptional = list.token != "" && (covers(req.target) || covers(to))
		}
	}
	h.applyTo(req)
	return nil
}

func (c *Client) setDestinationCondition(ctx context.Context, req *request, h *ifHeader, root string, t Transfer, to string) error {
	req.header.Set("Overwrite", "T")
	if t.Target.Absent {
		req.header.Set("Overwrite", "F")
	}
	if err := c.addLocks(h, root, t.To, t.Dir, t.Target.Locks); err != nil {
		return err
	}
	tag, err := c.wireTag(ctx, t.To, t.Target.Match)
	if tag != "" && c.caps.Load().tagsOnMove {
		h.addTag(c.origin()+to, tag)
	}
	return err
}

// callWithDestination names the destination by its URL, or by its path alone for a server behind a
// proxy, which takes its own public URL for another host's.
func (c *Client) callWithDestination(ctx context.Context, req *request, to string) error {
	attempt := func(pathOnly bool) error {
		req.header.Set("Destination", c.origin()+to)
		if pathOnly {
			req.header.Set("Destination", to)
		}
		_, err := c.call(ctx, req)
		return err
	}
	caps := c.caps.Load()
	pathOnly := caps.pathDestination
	err := attempt(pathOnly)
	if caps.destinationProven {
		return err
	}
	refused := func(err error) bool {
		return statusCode(err) == http.StatusBadGateway || statusCode(err) == http.StatusBadRequest
	}
	if refused(err) {
		second := attempt(!pathOnly)
		if refused(second) {
			return err
		}
		pathOnly = !pathOnly
		// A 502 can also hide a success, which is then why the second attempt failed.
		if second == nil || !IsTransient(err) {
			err = second
		}
	}
	c.learn(func(caps *Capabilities) { caps.pathDestination, caps.destinationProven = pathOnly, err == nil })
	return err
}

// sameButForCase reports whether the two ends are one file to a server that ignores case. Such a
// server may begin by deleting the destination, and so the source.
func (c *Client) sameButForCase(ctx context.Context, t Transfer) (bool, error) {
	if t.From == t.To || !sameFolder(t.From, t.To) {
		return false, nil
	}
	if _, err := c.Stat(ctx, t.To); errors.Is(err, ErrNotFound) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	// Both names answer. They are two files only if a listing shows both where the paths part.
	from, to := strings.Split(t.From, "/"), strings.Split(t.To, "/")
	i := 0
	for from[i] == to[i] {
		i++
	}
	if c.caps.Load().HidesDotfiles && strings.HasPrefix(from[i], ".") {
		return false, nil
	}
	_, members, err := c.List(ctx, strings.Join(from[:i], "/"))
	listed := func(name string) bool {
		return slices.ContainsFunc(members, func(r Resource) bool { return r.Name == name })
	}
	return err == nil && (!listed(from[i]) || !listed(to[i])), err
}

// changeCase renames by way of a third name, which is visible so that a crash hides nothing.
func (c *Client) changeCase(ctx context.Context, t Transfer) error {
	between := t.To + ".renaming-" + rand.Text()[:8]
	step := func(from, to string, source Condition) error {
		again := false
		return c.Retry(ctx, func() error {
			err := c.transfer(ctx, methodMove, Transfer{From: from, To: to, Dir: t.Dir, Source: source, Target: Condition{Absent: true, Locks: t.Target.Locks}})
			if again && err != nil && !IsTransient(err) {
				if _, statErr := c.statOnce(ctx, from); errors.Is(statErr, ErrNotFound) {
					return nil // the attempt whose reply was lost did it
				}
			}
			again = true
			return err
		})
	}
	if err := step(t.From, between, t.Source); err != nil {
		return err
	}
	if err := step(between, t.To, Condition{}); err != nil {
		return fmt.Errorf("the file is left at %q: %w", "/"+between, err)
	}
	return nil
}
