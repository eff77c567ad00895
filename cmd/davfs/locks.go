package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/davfs/davfs/internal/cli/display"
	"github.com/davfs/davfs/internal/mount/control"
)

// exitLocked is EX_TEMPFAIL, so that a script can tell "try again later" from its command's failure.
const exitLocked = 75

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
				signals := catchSignals()
				defer signals.release()
				status, _ = signals.runAttached(exec.Command(args[1], args[2:]...), &failed)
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
