package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/davfs/davfs/internal/cli/display"
	"github.com/davfs/davfs/internal/mount/control"
)

const (
	// exitLocked is EX_TEMPFAIL, so that a script can tell "try again later" from its command's failure.
	exitLocked = 75
	// The rest are the shell's.
	exitCannotRun = 126
	exitNotFound  = 127
	exitSignal    = 128
)

func locksCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "locks [PATH]",
		Short: "Show who has locked what, and until when",
		Long: `Show the locks on PATH, by default the working directory, and on what is directly in it.
This mount's own locks are shown at any depth.`,
		Args: someOperands(0, 1),
	}
	asJSON := addJSONFlag(cmd, "lock")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return atPlace(pathOrHere(args), func(place control.Place) error {
			locks, err := place.Client.Locks(cmd.Context(), place.Path)
			if err != nil {
				return err
			}
			if *asJSON {
				return display.JSON(os.Stdout, locks...)
			}
			_, err = fmt.Print(display.Locks(locks, place.Client.LocalPath))
			return err
		})
	}
	return cmd
}

func lockCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "lock PATH [--shared] [-- COMMAND...]",
		Short: "Check out a file or a whole folder",
		Long: `Lock a file, or a folder with all that is in it, against other clients. Programs on this mount
can still write there. The mount keeps the lock alive until davfs unlock or unmounting, or,
given a COMMAND, until that ends. The exit status is then COMMAND's.
The exit status is 75 if someone else holds a lock.`,
		Example: "  davfs lock ~/dav/site -- make -C ~/dav/site",
		Args: func(cmd *cobra.Command, args []string) error {
			dash := cmd.ArgsLenAtDash()
			if dash < 0 && len(args) == 1 || dash == 1 && len(args) > 1 {
				return nil
			}
			return errors.New("give one PATH, and any COMMAND after --")
		},
	}
	shared := cmd.Flags().Bool("shared", false, "let other clients take shared locks too")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		var status exitStatus
		var failed complaints
		err := atPlace(args[0], func(place control.Place) error {
			if len(args) == 1 {
				return place.Client.Lock(cmd.Context(), place.Path, *shared)
			}
			// A signal must not end the lock before it has ended the command.
			return place.Client.Hold(context.WithoutCancel(cmd.Context()), place.Path, *shared, func() {
				status = runAttached(args[1:], &failed)
			})
		})
		if status == 0 && errors.Is(err, syscall.EBUSY) {
			status = exitLocked
		}
		if failed.add(err); status != 0 {
			return status
		}
		return failed.outcome()
	}
	return cmd
}

// runAttached runs a command in the foreground and returns its status as a shell would.
func runAttached(argv []string, failed *complaints) exitStatus {
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, syscall.SIGINT, syscall.SIGQUIT, syscall.SIGTERM, syscall.SIGHUP)
	defer close(signals)
	defer signal.Stop(signals)
	child := exec.Command(argv[0], argv[1:]...)
	child.Stdin, child.Stdout, child.Stderr = os.Stdin, os.Stdout, os.Stderr
	if err := child.Start(); err != nil {
		failed.add(err)
		if errors.Is(err, exec.ErrNotFound) || errors.Is(err, fs.ErrNotExist) {
			return exitNotFound
		}
		return exitCannotRun
	}
	go func() {
		for sig := range signals {
			// The terminal sends the other two to the child itself.
			if sig == syscall.SIGTERM || sig == syscall.SIGHUP {
				_ = child.Process.Signal(sig)
			}
		}
	}()
	_ = child.Wait()
	if wait, ok := child.ProcessState.Sys().(syscall.WaitStatus); ok && wait.Signaled() {
		return exitSignal + exitStatus(wait.Signal())
	}
	return exitStatus(child.ProcessState.ExitCode())
}

func unlockCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "unlock PATH [--force]",
		Short: "End a check-out, or break a stale lock",
		Long: `End a lock that davfs lock took. With --force, break another client's lock where the server
permits it; that client may then be unable to save.`,
		Args: operands(1),
	}
	force := cmd.Flags().BoolP("force", "f", false, "break other clients' locks too")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return atPlace(args[0], func(place control.Place) error { return place.Client.Unlock(cmd.Context(), place.Path, *force) })
	}
	return cmd
}

func atPlace(path string, do func(control.Place) error) error {
	place, err := control.Locate(path)
	if err == nil {
		err = do(place)
	}
	return about(path, err)
}
