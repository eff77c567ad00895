package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"

	"github.com/spf13/cobra"

	"github.com/davfs/davfs/internal/base/point"
	"github.com/davfs/davfs/internal/base/termtext"
	"github.com/davfs/davfs/internal/config"
	"github.com/davfs/davfs/internal/mount/control"
)

// remount changes the settings of a running mount, in the kernel and in its daemon.
func remount(ctx context.Context, cmd *cobra.Command, request config.Request, dryRun bool) error {
	dir := config.RealPath(request.Dir)
	client, before, err := findMountToChange(dir)
	if err != nil {
		return err
	}
	request.Options = append(impliedOptions(request, before), request.Options...)
	plan, err := client.Remount(ctx, control.Remount{Request: request, DryRun: true})
	if err != nil {
		return fmt.Errorf("%s: %w", dir, err)
	}
	printWarnings(cmd, plan.Warnings)
	if dryRun {
		return nil
	}

	// The kernel goes first, since only it can shut out writers without a gap.
	wanted, now := point.Flags{ReadOnly: plan.ReadOnly, NoExec: !plan.Exec, NoSymFollow: before.NoSymFollow}, before
	if wanted != before {
		if now, err = setKernelFlags(dir, before, wanted); err != nil {
			return fmt.Errorf("%s stays as it is: %w", dir, err)
		}
	}
	if _, err := client.Remount(ctx, control.Remount{Request: request}); err != nil {
		if now != before {
			_ = point.SetFlags(dir, before)
		}
		return fmt.Errorf("%s stays as it is: %w", dir, err)
	}
	if now != wanted {
		printWarnings(cmd, []string{dir + " now refuses changes, but the mount table shows rw, which only root can change"})
	}
	if !plan.NeedsSync {
		return nil
	}
	if err := syncWithProgress(ctx, client); err != nil {
		if status, _ := client.Status(ctx); status.Backlog.Changes > 0 {
			err = fmt.Errorf("the server lacks %s, which the mount goes on delivering: %w", termtext.Count(status.Backlog.Changes, "change"), err)
		}
		return fmt.Errorf("%s is remounted, but %w", dir, err)
	}
	return nil
}

// impliedOptions are what a request means by naming no flag.
func impliedOptions(request config.Request, now point.Flags) (options []string) {
	if request.Helper {
		return []string{"exec"} // mount(8) passes it as the lack of noexec
	}
	if now.ReadOnly {
		options = append(options, "ro")
	}
	if now.NoExec {
		options = append(options, "noexec")
	}
	return options
}

func findMountToChange(dir string) (*control.Client, point.Flags, error) {
	if point.Davfs2Source(dir) != "" {
		return nil, point.Flags{}, fmt.Errorf("%s was mounted by davfs2, so davfs cannot change it; unmount it and mount it again", dir)
	}
	if err := mustBeMounted(dir); err != nil {
		return nil, point.Flags{}, err
	}
	client, err := control.Find(dir)
	if err != nil {
		return nil, point.Flags{}, fmt.Errorf("%s: %w", dir, err)
	}
	flags, err := point.FlagsAt(dir)
	return client, flags, err
}

// setKernelFlags returns the flags that are then in force. Without root the daemon can stand in for ro, and for nothing else.
func setKernelFlags(dir string, before, wanted point.Flags) (point.Flags, error) {
	switch err := point.SetFlags(dir, wanted); {
	case !errors.Is(err, fs.ErrPermission):
		return wanted, err
	case wanted.NoExec != before.NoExec:
		return before, errors.New("only root can change exec and noexec; unmount and mount again")
	case before.ReadOnly:
		return before, errors.New("only root can change the kernel's ro to rw; unmount and mount again")
	}
	return before, nil
}
