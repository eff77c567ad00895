package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"syscall"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/davfs/davfs/internal/base/report"
	"github.com/davfs/davfs/internal/cli/display"
	"github.com/davfs/davfs/internal/mount/control"
)

func batchCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "batch DIR -- COMMAND...",
		Short: "Run a command with write-back, then wait for the server",
		Long: `Run COMMAND with write-back for it and its descendants on the mount that holds DIR, then wait until
the server has all that they did. Other programs on the mount still wait at each close.
The exit status is COMMAND's. If a change was refused or became a conflict copy, each such file is
named and the status is not 0. If davfs batch is killed, the changes stay queued.`,
		Example: "  davfs batch ~/dav -- rsync -a src ~/dav/",
		Args: func(cmd *cobra.Command, args []string) error {
			if cmd.ArgsLenAtDash() != 1 || len(args) < 2 {
				return errors.New("give one DIR, and the COMMAND after --")
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			if hasChildren() {
				return runAfresh()
			}
			client, err := control.Find(args[0])
			if err != nil {
				return about(args[0], err)
			}
			// The mount knows the batch by its parents, so orphans must stay with us.
			if err := unix.Prctl(unix.PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0); err != nil {
				return fmt.Errorf("cannot follow the command's descendants: %w", err)
			}
			return runBatch(cmd.Context(), client, args[1:])
		},
	}
}

// hasChildren is true if a shell with background jobs has replaced itself with this process.
func hasChildren() bool {
	return unix.Waitid(unix.P_ALL, 0, &unix.Siginfo{}, unix.WEXITED|unix.WNOHANG|unix.WNOWAIT, nil) == nil
}

// runAfresh leaves the batch to a new process, whose only descendants will be the command's.
func runAfresh() error {
	runtime.LockOSThread() // the child is killed when the thread that started it ends
	defer runtime.UnlockOSThread()
	child := &exec.Cmd{Path: "/proc/self/exe", Args: os.Args, SysProcAttr: &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}}
	if status, _ := catchSignals().runAttached(child, &complaints{}); status != 0 {
		return status
	}
	return nil
}

// interruptedError ends the wait for the server.
type interruptedError struct{ status exitStatus }

func (interruptedError) Error() string { return "interrupted" }

func runBatch(ctx context.Context, client *control.Client, argv []string) error {
	ctx, stopWaiting := context.WithCancelCause(ctx)
	defer stopWaiting(nil)
	var (
		status  exitStatus
		failed  complaints
		outcome report.Status
		ran     bool
	)
	bar := display.NewDrain(os.Stderr)
	err := client.Batch(ctx, func() {
		signals := catchSignals()
		var interrupted bool
		status, interrupted = signals.runAttached(exec.Command(argv[0], argv[1:]...), &failed)
		if ran = true; interrupted && status != 0 {
			stopWaiting(interruptedError{status})
		}
		go signals.interrupt(stopWaiting)
	}, func(now report.Status) {
		outcome = now
		bar.Draw(now)
	})
	bar.Clear()

	for _, mishap := range display.Mishaps(outcome, client.LocalPath) {
		failed.add(errors.New(mishap))
	}
	if stop, ok := errors.AsType[interruptedError](err); ok && status == 0 {
		status = stop.status
	}
	if err != nil && ran {
		err = fmt.Errorf("%w; what the server lacks stays queued, and davfs sync waits for it", err)
	}
	if failed.add(about(client.Dir(), err)); status != 0 {
		return status
	}
	return failed.outcome()
}

// interrupt calls stop at the next signal that asks for it.
func (s caughtSignals) interrupt(stop context.CancelCauseFunc) {
	for sig := range s {
		if number, ok := sig.(syscall.Signal); ok && asksToStop(sig) {
			stop(interruptedError{exitSignal + exitStatus(number)})
		}
	}
}
