package davclient

import (
	"context"
	"errors"
	"fmt"
	"net/http"

	"github.com/davfs/davfs/internal/fs/davpath"
)

// treePatience is how many Timeouts more a server may take over a copy or a whole tree, as long as
// it answers other requests.
const treePatience = 9

// Mkcol makes a folder. It returns ErrExists if the server says that the name is taken.
func (c *Client) Mkcol(ctx context.Context, path string, locks []Lock) error {
	target, err := c.locate(ctx, path, true)
	if err != nil {
		return err
	}
	req := newRequest(methodMkcol, path, target)
	if err := c.submitLocks(req, true, locks); err != nil {
		return err
	}
	_, err = c.call(ctx, req)
	switch statusCode(err) {
	case http.StatusMethodNotAllowed:
		return meaning(err, ErrExists)
	case http.StatusBadRequest, http.StatusForbidden, http.StatusNotFound, http.StatusNotAcceptable, http.StatusConflict, http.StatusLocked:
		// Each of these is some server's word for it.
		if there, statErr := c.statOnce(ctx, path); statErr == nil && !there.Placeholder {
			return meaning(err, ErrExists)
		}
	}
	return c.blameParent(ctx, path, err)
}

// Delete removes a file, or a folder with all that is in it. A folder's version is not compared.
func (c *Client) Delete(ctx context.Context, path string, dir bool, cond Condition) error {
	if path == "" {
		return fmt.Errorf("the root cannot be deleted: %w", ErrDenied)
	}
	target, err := c.locate(ctx, path, dir)
	if err != nil {
		return err
	}
	err = c.withMatchForm(ctx, path, cond.Match, func(form matchForm) error {
		req := newRequest(http.MethodDelete, path, target)
		if dir {
			req.patience = treePatience * c.timeout
		}
		var h ifHeader
		if err := c.setCondition(ctx, req, &h, dir, cond, form); err != nil {
			return err
		}
		h.applyTo(req)
		_, err := c.call(ctx, req)
		return err
	})
	if dir && statusCode(err) == http.StatusNotFound && c.caps.Load().deletedDirIs404 {
		return nil
	}
	if err == nil {
		c.aliases.move(path, "")
	}
	return err
}

// blameParent finds out whether a vague refusal to create path means that its folder is missing,
// which servers report as 403 or 500 as well as 409.
func (c *Client) blameParent(ctx context.Context, path string, err error) error {
	parent, _ := davpath.Split(path)
	status, ok := errors.AsType[*StatusError](err)
	if !ok || parent == "" || status.kind != nil || (status.Code != http.StatusForbidden && status.Code != http.StatusInternalServerError) {
		return err
	}
	if folder, statErr := c.statOnce(ctx, parent); errors.Is(statErr, ErrNotFound) || (statErr == nil && !folder.Dir) {
		status.kind = ErrNotFound
	}
	return err
}
