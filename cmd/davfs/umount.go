package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/davfs/davfs/internal/base/point"
	"github.com/davfs/davfs/internal/base/report"
	"github.com/davfs/davfs/internal/base/termtext"
	"github.com/davfs/davfs/internal/config"
	"github.com/davfs/davfs/internal/fs/journal"
	"github.com/davfs/davfs/internal/mount/control"
	"github.com/davfs/davfs/internal/mount/daemon"
)

const (
	// forceGrace lets a forced unmount release its locks if the server answers promptly.
	forceGrace = 2 * time.Second
	// busyGrace covers programs that are just exiting.
	busyGrace = 500 * time.Millisecond
)

// errUndelivered marks an unmount that took place but left something that the server lacks.
var errUndelivered = errors.New("unmounted, but")

type unmountMode struct{ force, lazy bool }

func umountCommand() *cobra.Command {
	var mode unmountMode
	cmd := &cobra.Command{
		Use:     "umount DIR",
		Aliases: []string{"unmount"},
		Short:   "Deliver pending changes and unmount",
		Long: `Wait until the server has every change, unmount, and return once the daemon has exited.
If changes cannot be delivered, it fails and DIR stays mounted. If the server has refused content, DIR is
unmounted and the exit status is 1; davfs recover has that content.`,
		Args: operands(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return unmountAndWarn(cmd, args[0], mode)
		},
		ValidArgsFunction: func(*cobra.Command, []string, string) ([]string, cobra.ShellCompDirective) {
			dirs, _ := control.Dirs()
			return dirs, cobra.ShellCompDirectiveNoFileComp
		},
	}
	addUnmountFlags(cmd, &mode)
	return cmd
}

func addUnmountFlags(cmd *cobra.Command, mode *unmountMode) {
	cmd.Flags().BoolVarP(&mode.force, "force", "f", false, "do not wait for the server or for programs; the next mount delivers what is left")
	cmd.Flags().BoolVarP(&mode.lazy, "lazy", "l", false, "unmount even if in use; the daemon stays until the last program lets go")
}

// unmountAndWarn makes a warning of what is left behind, where the user can expect nothing else.
func unmountAndWarn(cmd *cobra.Command, dir string, mode unmountMode) error {
	err := unmount(cmd.Context(), dir, mode)
	if errors.Is(err, errUndelivered) && (mode.force || errors.Is(err, control.ErrNoDaemon)) {
		printWarnings(cmd, []string{err.Error()})
		return nil
	}
	return err
}

func unmount(ctx context.Context, dir string, mode unmountMode) error {
	dir = config.RealPath(dir)
	if source := point.Davfs2Source(dir); source != "" {
		return unmountDavfs2(ctx, source, dir, mode)
	}
	if err := mustBeMounted(dir); err != nil {
		return err
	}
	if point.Dead(dir) {
		err := point.Clear(dir)
		if err != nil && mode.force {
			err = point.Unmount(dir, true)
		}
		if err != nil || mode.force {
			return err
		}
		return fmt.Errorf("%s: %w %w", dir, errUndelivered, control.ErrNoDaemon)
	}
	client, err := control.Find(dir)
	if err != nil && mode.force {
		return point.Unmount(dir, true)
	}
	if err != nil {
		return fmt.Errorf("%s: %w", dir, err)
	}
	return unmountLive(ctx, dir, client, mode)
}

func mustBeMounted(dir string) error {
	mounted, err := point.Mounted(dir)
	if err == nil && !mounted {
		return fmt.Errorf("%s is not a davfs mount point; davfs status lists the mounts", dir)
	}
	return err
}

func unmountLive(ctx context.Context, dir string, client *control.Client, mode unmountMode) error {
	process := daemon.FindProcess(client.PID())
	var syncErr error
	if !mode.force {
		syncErr = syncWithProgress(ctx, client)
	}
	status, err := client.Status(ctx)
	if err != nil && !mode.force {
		return fmt.Errorf("%s: %w; --force unmounts anyway", dir, err)
	}
	if syncErr != nil && status.Backlog.Changes > 0 {
		return fmt.Errorf("%s stays mounted with %s undelivered: %w; try again, or use --force to leave that to the next mount",
			dir, termtext.Count(status.Backlog.Changes, "change"), syncErr)
	}

	conflicts := len(status.Conflicts)
	if conflicts > 0 && !mode.force {
		conflicts = countConflicts(ctx, client)
	}
	kept, _ := client.Kept(ctx)
	if direct, err := control.AtState(kept.StateDir); err == nil && direct.SameMount(client) {
		client = direct // the other route may be the mount, which is about to go
	}
	err = whenIdle(func() error { return point.Unmount(dir, false) })
	stillUsed := errors.Is(err, point.ErrBusy)
	if stillUsed && (mode.force || mode.lazy) {
		err = point.Unmount(dir, true)
	}
	if err != nil {
		return err
	}
	if mode.force {
		grace, cancel := context.WithTimeout(ctx, forceGrace)
		defer cancel()
		if process.Wait(grace) != nil {
			process.GiveUp()
		}
	}
	if !mode.force {
		// Anything queued since the sync is for the daemon to deliver as it ends.
		status.Backlog = report.Backlog{}
	}
	if mode.force || !stillUsed {
		if err := awaitExit(ctx, dir, client, process); err != nil {
			return err
		}
		if client.Ours() {
			rereadJournal(kept.StateDir, &status.Status)
		}
	}
	return withConflicts(leftBehind(dir, status.Status, syncErr), dir, conflicts)
}

// rereadJournal adds what happened while the daemon was ending, such as the fate of writes to a
// mapped file. The status stays as it is if the state is in use again.
func rereadJournal(stateDir string, status *report.Status) {
	if _, err := os.Stat(stateDir); err != nil {
		return
	}
	if j, err := journal.Open(stateDir, "", slog.New(slog.DiscardHandler)); err == nil {
		status.Backlog, status.Kept = j.Backlog(), j.Kept()
		_ = j.Close()
	}
}

func whenIdle(unmount func() error) error {
	for deadline := time.Now().Add(busyGrace); ; time.Sleep(20 * time.Millisecond) {
		if err := unmount(); !errors.Is(err, point.ErrBusy) || time.Now().After(deadline) {
			return err
		}
	}
}

// awaitExit waits for the daemon, unless that goes on serving a bind mount or another mount
// namespace. A daemon that is ending stops answering first.
func awaitExit(ctx context.Context, dir string, client *control.Client, process daemon.Process) error {
	soon, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	if process.Wait(soon) == nil {
		return nil
	}
	if _, err := client.Status(ctx); err == nil {
		fmt.Printf("%s is unmounted; its daemon stays, as the file system is also mounted elsewhere, such as in a container\n", termtext.Escape(dir))
		return nil
	}
	return process.Wait(ctx)
}

func leftBehind(dir string, status report.Status, syncErr error) error {
	refused := 0
	for _, kept := range status.Kept {
		if !kept.Pending {
			refused++
		}
	}
	switch {
	case refused > 0:
		return fmt.Errorf("%s: %w the server lacks %s kept on this machine; see davfs recover", dir, errUndelivered, termtext.Count(refused, "file"))
	case syncErr != nil:
		return fmt.Errorf("%s: %w %w", dir, errUndelivered, syncErr)
	case status.Backlog.Changes > 0:
		return fmt.Errorf("%s: %w the server lacks %s; mount it again to deliver the rest",
			dir, errUndelivered, termtext.Count(status.Backlog.Changes, "change"))
	}
	return nil
}
