package write

import (
	"context"
	"errors"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/dav/fault"
	"github.com/davfs/davfs/internal/dav/proof"
	"github.com/davfs/davfs/internal/dav/remote"
	"github.com/davfs/davfs/internal/dav/transport"
)

// Some servers leave the properties of a renamed folder's members at their old paths (Nextcloud),
// and some give every member a new version (Subversion). Until a server has shown that it does
// neither, a folder is surveyed before it is renamed, and put right afterwards.

// sampleFolders is how many folders are listed in search of anything that could be lost, on a
// server that gives no reason to expect that.
const sampleFolders = 8

// survey is a tree as the server lists it, by path below its root.
type survey map[string]remote.Resource

// moveFolder is Move for a folder.
func (w *Writer) moveFolder(ctx context.Context, t Transfer) error {
	before, err := w.surveyBefore(ctx, t.From)
	if err != nil {
		return fault.Unsent(err)
	}
	carried, err := w.saveProperties(ctx, t, before)
	if err != nil {
		return fault.Unsent(err)
	}
	err = w.transfer(ctx, transport.MethodMove, t)
	if err == nil {
		w.equateMembers(ctx, t.To, before)
	}
	if carried != nil {
		w.deliverOrPostpone(ctx, carried, err == nil || fault.MayHaveActed(err) || ctx.Err() != nil)
	}
	return err
}

func (w *Writer) surveyBefore(ctx context.Context, root string) (survey, error) {
	caps := w.server.Profile()
	propertiesAtRisk := caps.Properties && !w.server.Proved(proof.MembersKeepProperties)
	if !propertiesAtRisk && w.server.Proved(proof.MembersKeepVersions) {
		return nil, nil //nolint:nilnil // there is nothing to put right
	}
	whole := w.server.Disproved(proof.MembersKeepVersions) || propertiesAtRisk && (caps.OwnCloud || w.server.Disproved(proof.MembersKeepProperties))
	return w.survey(ctx, root, func(listed int, found survey) bool {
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
func (w *Writer) survey(ctx context.Context, root string, more func(listed int, found survey) bool) (survey, error) {
	var mu sync.Mutex // guards found and pending
	found, pending := survey{}, []string{""}
	for listed := 0; len(pending) > 0 && more(listed, found); {
		batch := pending[:min(len(pending), sampleFolders)]
		pending, listed = slices.Clone(pending[len(batch):]), listed+len(batch)
		var group errgroup.Group
		for _, folder := range batch {
			group.Go(func() error {
				self, members, err := w.read.List(ctx, below(root, folder))
				if errors.Is(err, fault.ErrUnreachable) || ctx.Err() != nil {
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
func (w *Writer) equateMembers(ctx context.Context, root string, before survey) {
	folders, files := 0, 0
	for _, r := range before {
		if r.Dir {
			folders++
		} else {
			files++
		}
	}
	if files == 0 || w.server.Proved(proof.MembersKeepVersions) {
		return
	}
	after, _ := w.survey(ctx, root, func(listed int, _ survey) bool { return listed < folders })
	var changed []string
	kept, surelyKept := false, false
	for path, was := range before {
		switch now, there := after[path]; {
		case !there || was.Dir || now.Dir || now.Size != was.Size:
		case !remote.SameFile(now, was):
			changed = append(changed, path)
		case was.ETag != "" || !was.Unsettled: // a bare date may have been renewed within its second
			kept, surelyKept = true, surelyKept || !was.Unsettled && was.Size <= remote.MaxCompared
		}
	}
	if surelyKept {
		w.server.Saw(proof.MembersKeepVersions, true)
	}
	// If any has kept its version, the others were changed by someone else.
	if kept || len(changed) == 0 {
		return
	}
	w.server.Saw(proof.MembersKeepVersions, false)
	for _, path := range changed {
		w.versions.Equate(davpath.Join(root, path), before[path], after[path])
	}
}
