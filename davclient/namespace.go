package davclient

import (
	"context"
	"fmt"
	"net/http"
)

// treePatience is how many Timeouts more a server may take over a copy or a whole tree, as long as
// it answers other requests.
const treePatience = 9

// Mkcol makes a folder. It returns ErrExists if the server says that the name is taken.
func (c *Client) Mkcol(ctx context.Context, path string, locks []Lock) error {
	target, err := c.locateNew(ctx, path, true)
	if err != nil {
		return err
	}
	// What is found under another name afterwards is ours only if there was nothing before.
	if len(c.unproved(arrives, path)) > 0 {
		if there, err := c.lookUp(ctx, path); err != nil {
			return unsentError{err}
		} else if there != nil {
			return fmt.Errorf("%s: %w", describe(methodMkcol, path), ErrExists)
		}
	}
	err = c.apply(ctx, change{
		method: methodMkcol, path: path, dir: true, locks: locks,
		build: func(forms) *request { return newRequest(methodMkcol, path, target) },
	})
	switch statusCode(err) {
	case http.StatusMethodNotAllowed:
		return meaning(err, ErrExists)
	case http.StatusBadRequest, http.StatusForbidden, http.StatusNotFound, http.StatusNotAcceptable, http.StatusConflict, http.StatusLocked:
		// Each of these is some server's word for it.
		if there, _ := c.lookUp(ctx, path); there != nil {
			return meaning(err, ErrExists)
		}
	}
	if err != nil {
		return c.blameParent(ctx, path, err)
	}
	var made *Resource
	err = c.checkResult(ctx, makesFolders, describe(methodMkcol, path), func() (there bool, err error) {
		made, err = c.lookUp(ctx, path)
		return made != nil, err
	})
	if err != nil {
		return err
	}
	if made != nil && !made.Dir {
		c.saw(makesFolders, false)
		return fmt.Errorf("%s: %w", describe(methodMkcol, path), ErrExists)
	}
	return c.checkArrival(ctx, path, true, locks)
}

// checkResult looks for the result of a change, until the server has been seen to show it at once.
func (c *Client) checkResult(ctx context.Context, works claim, request string, look func() (bool, error)) error {
	if c.proved(works) {
		return nil
	}
	there, prompt, err := c.awaitResult(ctx, look)
	if err != nil {
		return err
	}
	if c.saw(works, prompt); !there {
		return fmt.Errorf("%s: %w", request, ErrNoEffect)
	}
	return nil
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
	err = c.apply(ctx, change{
		method: http.MethodDelete, path: path, dir: dir, locks: cond.Locks, cheap: true,
		guards: guardsFor(cond, guard{path: path, ifMatch: deleteMatch}),
		build: func(forms) *request {
			req := newRequest(http.MethodDelete, path, target)
			if dir {
				req.patience = treePatience * c.timeout
			}
			return req
		},
	})
	if dir && statusCode(err) == http.StatusNotFound && c.caps.Load().deletedDirIs404 {
		err = nil
	}
	if err != nil {
		return err
	}
	works := deletesFiles
	if dir {
		works = deletesFolders
	}
	err = c.checkResult(ctx, works, describe(http.MethodDelete, path), func() (gone bool, err error) {
		left, err := c.lookUp(ctx, path)
		if left == nil || left.Dir != dir {
			return err == nil, err
		}
		// Someone may have made the name again, and a lock of ours may have kept it as an empty file.
		_, err = c.translate(ctx, path, left)
		return !dir && (cond.Match != nil && !sameFile(*left, *cond.Match) || left.Size == 0 && len(cond.Locks) > 0), err
	})
	c.moved(path, "", dir)
	return err
}
