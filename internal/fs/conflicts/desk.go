package conflicts

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"syscall"

	"golang.org/x/sync/errgroup"

	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/base/report"
)

const looksAtOnce = 8

// Keep is the side that a user has chosen.
type Keep string

// The choices.
const (
	Mine   Keep = "mine"
	Theirs Keep = "theirs"
	Both   Keep = "both"
)

// Tree is the mount's view, with its queued changes.
type Tree interface {
	// Side fails with ENOENT or ENOTDIR if nothing is there.
	Side(ctx context.Context, path string) (report.Side, error)
	// Queued reports whether the server may not yet have at path what the mount shows.
	Queued(path string) bool
	// Unsaved reports whether a program is in the middle of writing to a file.
	Unsaved(ctx context.Context, path string) bool
	// Renew delivers what is queued for a path, and then asks the server about it.
	Renew(ctx context.Context, path string) error
}

// Desk is a List as one mount's commands use it.
type Desk struct {
	*List
	Tree Tree
}

// Open returns the conflicts at and below a path, oldest first, and forgets those whose copy has gone.
// Once ctx has ended, or while the server is away, the rest count as open.
func (d Desk) Open(ctx context.Context, under string) ([]report.OpenConflict, error) {
	known, err := d.matching(true)
	known = slices.DeleteFunc(known, func(c report.Conflict) bool { return !davpath.Within(c.Path, under) && c.Copy != under })
	open := make([]report.OpenConflict, len(known))
	var looks errgroup.Group
	looks.SetLimit(looksAtOnce)
	for i, c := range known {
		looks.Go(func() error {
			if mine, gone := d.lookAtCopy(ctx, c.Copy); !gone {
				theirs, _ := d.side(ctx, c.Path)
				open[i] = report.OpenConflict{Conflict: c, Theirs: theirs, Mine: mine}
			}
			return nil
		})
	}
	_ = looks.Wait()
	return slices.DeleteFunc(open, func(c report.OpenConflict) bool { return c.Copy == "" }), err
}

func (d Desk) side(ctx context.Context, path string) (*report.Side, error) {
	if ctx.Err() != nil {
		return nil, ctx.Err()
	}
	side, err := d.Tree.Side(ctx, path)
	if err != nil {
		return nil, err
	}
	return &side, nil
}

// lookAtCopy forgets a conflict only on the server's word, as a listing may be older than the copy.
func (d Desk) lookAtCopy(ctx context.Context, copyPath string) (mine *report.Side, gone bool) {
	mine, err := d.side(ctx, copyPath)
	if errors.Is(err, syscall.ENOENT) || errors.Is(err, syscall.ENOTDIR) {
		if d.Tree.Queued(copyPath) {
			return nil, true
		}
		if version, _ := d.version(ctx, copyPath); version == absent {
			_ = d.Settled(copyPath) // failing that, it is found to be gone again
			return nil, true
		}
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	return mine, mine == nil && d.away[copyPath]
}

func (d Desk) find(copyPath string) (record, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	r, err := d.get(copyPath)
	if errors.Is(err, syscall.ENOENT) {
		return r, errors.New("it has been settled meanwhile")
	}
	return r, err
}

func (d Desk) renew(ctx context.Context, r record) error {
	if err := d.Tree.Renew(ctx, string(r.Path)); err != nil {
		return err
	}
	return d.Tree.Renew(ctx, string(r.Copy))
}

// Review returns the present versions. What is read through the mount afterwards is no older.
func (d Desk) Review(ctx context.Context, copyPath string) (Versions, error) {
	r, err := d.find(copyPath)
	if err == nil {
		err = d.renew(ctx, r) // so that the server has this mount's own edits
	}
	if err != nil {
		return Versions{}, err
	}
	now, err := d.versions(ctx, string(r.Path), copyPath)
	if err != nil {
		return Versions{}, err
	}
	return now, d.renew(ctx, r)
}

// Shown notes that a user has seen the versions that Review gave.
func (d Desk) Shown(copyPath string, user uint32, seen Versions) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	r, err := d.get(copyPath)
	if err != nil {
		return err
	}
	shown := map[uint32]Versions{}
	maps.Copy(shown, r.Shown)
	shown[user], r.Shown = seen, shown
	d.put(r)
	return nil
}

// MayDrop checks that the side which keep gives up is the one that was in conflict, or one that
// the user has been shown. The mount has looked first, and its change is conditional on what it saw:
// so a version that arrives after this check makes that change fail.
func (d Desk) MayDrop(ctx context.Context, copyPath string, user uint32, keep Keep) error {
	r, err := d.find(copyPath)
	if err == nil {
		err = d.renew(ctx, r)
	}
	if err != nil {
		return err
	}
	now, err := d.versions(ctx, string(r.Path), copyPath)
	if err != nil {
		return err
	}
	loser, path, dropped, winner := "yours", r.Copy, func(v Versions) davpath.Bytes { return v.Mine }, now.Theirs
	if keep == Mine {
		loser, path, dropped, winner = "theirs", r.Path, func(v Versions) davpath.Bytes { return v.Theirs }, now.Mine
	}
	switch losing := dropped(now); {
	case winner == absent:
		return fmt.Errorf("only %s is left, so nothing was changed; keep that, or remove it with rm", loser)
	case d.Tree.Unsaved(ctx, string(path)):
		return fmt.Errorf("a program is writing to %s, so nothing was changed; try again when it has closed the file", loser)
	case losing == absent:
		return nil
	case losing == aFolder || winner == aFolder:
		return errors.New("one side is a folder, so nothing was changed; merge them by hand, or use --keep both")
	case losing != dropped(r.Met) && losing != dropped(r.Shown[user]):
		return fmt.Errorf("%s has changed since, so nothing was changed; look at it with davfs conflicts diff, then try again", loser)
	}
	return nil
}
