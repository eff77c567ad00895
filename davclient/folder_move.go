package davclient

import (
	"context"
	"errors"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/davfs/davfs/internal/base/davpath"
)

// Some servers leave the properties of a renamed folder's members at their old paths (Nextcloud),
// and some give every member a new version (Subversion). Until a server has shown that it does
// neither, a folder is surveyed before it is renamed, and put right afterwards.

// sampleFolders is how many folders are listed in search of anything that could be lost, on a
// server that gives no reason to expect that.
const sampleFolders = 8

// survey is a tree as the server lists it, by path below its root.
type survey map[string]Resource

// moveFolder is Move for a folder.
func (c *Client) moveFolder(ctx context.Context, t Transfer) error {
	before, err := c.surveyBefore(ctx, t.From)
	if err != nil {
		return unsentError{err}
	}
	carried, err := c.pack(ctx, t, before)
	if err != nil {
		return unsentError{err}
	}
	err = c.transfer(ctx, methodMove, t)
	if err == nil {
		c.equateMembers(ctx, t.To, before)
	}
	if carried != nil {
		c.deliverOrPostpone(ctx, carried, err == nil || MayHaveActed(err) || ctx.Err() != nil)
	}
	return err
}

func (c *Client) surveyBefore(ctx context.Context, root string) (survey, error) {
	caps := c.caps.Load()
	propertiesAtRisk := caps.Properties && !c.proved(membersKeepProperties)
	if !propertiesAtRisk && c.proved(membersKeepVersions) {
		return nil, nil //nolint:nilnil // there is nothing to put right
	}
	whole := c.disproved(membersKeepVersions) || propertiesAtRisk && (caps.ownCloud || c.disproved(membersKeepProperties))
	return c.survey(ctx, root, func(listed int, found survey) bool {
		if whole || listed < sampleFolders {
			return true
		}
		for path, r := range found {
			whole = whole || propertiesAtRisk && path != "" && r.Meta != ""
		}
		return whole
	})
}

// survey lists a tree level by level, for as long as more says. A folder that cannot be listed is left out.
func (c *Client) survey(ctx context.Context, root string, more func(listed int, found survey) bool) (survey, error) {
	var mu sync.Mutex // guards found and pending
	found, pending := survey{}, []string{""}
	for listed := 0; len(pending) > 0 && more(listed, found); {
		batch := pending[:min(len(pending), sampleFolders)]
		pending, listed = slices.Clone(pending[len(batch):]), listed+len(batch)
		var group errgroup.Group
		for _, folder := range batch {
			group.Go(func() error {
				self, members, err := c.List(ctx, below(root, folder))
				if errors.Is(err, ErrUnreachable) || ctx.Err() != nil {
					return err
				}
				mu.Lock()
				defer mu.Unlock()
				if folder == "" && err == nil {
					found[""] = self
				}
				for _, r := range members {
					if found[davpath.Join(folder, r.Name)] = r; r.Dir {
						pending = append(pending, davpath.Join(folder, r.Name))
					}
				}
				return nil
			})
		}
		if err := group.Wait(); err != nil {
			return nil, err
		}
	}
	return found, nil
}

// equateMembers lets the files of a renamed folder keep the versions that callers know them by.
// Failing to only makes them look changed.
func (c *Client) equateMembers(ctx context.Context, root string, before survey) {
	folders, files := 0, 0
	for _, r := range before {
		folders, files = folders+rank(r.Dir), files+rank(!r.Dir)
	}
	if files == 0 || c.proved(membersKeepVersions) {
		return
	}
	after, _ := c.survey(ctx, root, func(listed int, _ survey) bool { return listed < folders })
	var changed []string
	kept, surelyKept := false, false
	for path, was := range before {
		switch now, there := after[path]; {
		case !there || was.Dir || now.Dir || now.Size != was.Size:
		case now.Version() != was.Version():
			changed = append(changed, path)
		case was.ETag != "" || !was.Unsettled: // a bare date may have been renewed within its second
			kept, surelyKept = true, surelyKept || !was.Unsettled && was.Size <= maxCompared
		}
	}
	if surelyKept {
		c.saw(membersKeepVersions, true)
	}
	// If any has kept its version, the others were changed by someone else.
	if kept || len(changed) == 0 {
		return
	}
	c.saw(membersKeepVersions, false)
	for _, path := range changed {
		c.Equate(davpath.Join(root, path), before[path], after[path])
	}
}

// Equate tells the client that the file at path, which Stat or List has just given as now, holds
// what it held as before, so that it goes on being that version for as long as it is unchanged.
func (c *Client) Equate(path string, before, now Resource) {
	if now.Version() == before.Version() {
		return
	}
	if now.ETag != "" && before.ETag != "" {
		c.aliases.replace(path, before.ETag, now.ETag)
		return
	}
	now.version = ""
	c.corrections.set(path, correction{listed: now.Version(), listedSize: now.Size, size: now.Size, version: before.Version()})
}
