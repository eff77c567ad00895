package tree

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/mount/control"
)

// Copy is davfs cp.
type Copy struct {
	Recursive bool
	// NoClobber leaves existing files alone. It wins over Force, which replaces read-only files too.
	NoClobber, Force bool
	// ExactTarget makes the target the copy's name even if it is a folder.
	ExactTarget bool
	Reporter    Reporter
}

// item is one end of a copy.
type item struct {
	control.Place
	// shown is the path as the user would write it.
	shown string
}

func (i item) child(name string) item {
	return item{control.Place{Client: i.Client, Path: davpath.Join(i.Path, name)}, strings.TrimRight(i.shown, "/") + "/" + name}
}

// Run copies the sources to target, or into it if it is a folder.
func (c Copy) Run(ctx context.Context, sources []string, target string) {
	place, err := control.Locate(target)
	if err != nil {
		c.Reporter.Failed(fmt.Errorf("cannot copy to '%s': %w", target, err))
		return
	}
	info, err := os.Stat(localPath(place))
	into := err == nil && info.IsDir() && !c.ExactTarget
	if !into && len(sources) > 1 {
		c.Reporter.Failed(fmt.Errorf("cannot copy several sources to '%s': it must be an existing folder", target))
		return
	}
	for _, source := range sources {
		to := item{place, target}
		// "cp -r a/. b" copies what is in a.
		if into && !endsInDots(source) {
			to = to.child(filepath.Base(source))
		}
		c.fail(source, to.shown, c.copyOperand(ctx, source, to))
	}
}

func (c Copy) fail(from, to string, err error) {
	if err != nil {
		c.Reporter.Failed(fmt.Errorf("cannot copy '%s' to '%s': %w", from, to, cause(err)))
	}
}

func (c Copy) copyOperand(ctx context.Context, source string, to item) error {
	locate := control.Locate
	if c.Recursive && !endsInSlash(source) {
		locate = control.LocateLink
	}
	from, err := locate(source)
	if errors.Is(err, control.ErrNotMounted) || err == nil && !from.Client.SameMount(to.Client) {
		return errors.New("the server copies only within one mount; use plain cp")
	}
	if err != nil {
		return err
	}
	info, err := os.Lstat(localPath(from))
	switch {
	case err != nil:
		return err
	case isMountRoot(from):
		return errors.New("the source is the root of the mount; name what is in it")
	case info.IsDir() && !c.Recursive:
		return errors.New("the source is a folder; give -r")
	case !info.IsDir() && (endsInSlash(source) || endsInSlash(to.shown)):
		return syscall.ENOTDIR
	}
	return c.copy(ctx, item{from, source}, to, info.Mode())
}

func (c Copy) copy(ctx context.Context, from, to item, mode fs.FileMode) error {
	if from.Path == to.Path {
		return errors.New("they are the same file")
	}
	if mode.IsDir() && davpath.Within(to.Path, from.Path) {
		return errors.New("a folder cannot be copied into itself")
	}
	existing, err := os.Lstat(localPath(to.Place))
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return c.create(ctx, from, to, mode)
	case err != nil:
		return err
	case mode.IsDir() && existing.IsDir():
		return c.merge(ctx, from, to)
	case mode.IsDir():
		return errors.New("a folder cannot replace a file")
	case c.NoClobber:
		return nil
	case existing.IsDir():
		return errors.New("a file cannot replace a folder")
	}
	if err := unix.Access(localPath(to.Place), unix.W_OK); err != nil && existing.Mode().IsRegular() {
		if !c.Force {
			return err
		}
		if err := mayChangeIn(to.Place); err != nil {
			return err
		}
	}
	return c.send(ctx, from, to, true)
}

func (c Copy) create(ctx context.Context, from, to item, mode fs.FileMode) error {
	if err := mayChangeIn(to.Place); err != nil {
		return err
	}
	err := c.send(ctx, from, to, false)
	if c.NoClobber && !mode.IsDir() && errors.Is(err, fs.ErrExist) {
		// Someone else got there first.
		return nil
	}
	return err
}

// merge goes member by member, because a COPY onto a folder would delete what is in it.
func (c Copy) merge(ctx context.Context, from, to item) error {
	members, err := os.ReadDir(localPath(from.Place))
	for _, member := range members {
		if ctx.Err() != nil {
			return ctx.Err()
		}
		source, target := from.child(member.Name()), to.child(member.Name())
		c.fail(source.shown, target.shown, c.copy(ctx, source, target, member.Type()))
	}
	return err
}

func (c Copy) send(ctx context.Context, from, to item, overwrite bool) error {
	err := request(c.Reporter, to.Client, "copying "+from.shown, func(interim func(string)) error {
		return to.Client.Copy(ctx, from.Path, to.Path, overwrite, interim)
	})
	if err == nil {
		c.Reporter.Done(fmt.Sprintf("'%s' -> '%s'", from.shown, to.shown))
	}
	return err
}
