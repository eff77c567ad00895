package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/davfs/davfs/internal/base/termtext"
	"github.com/davfs/davfs/internal/config"
	"github.com/davfs/davfs/internal/mount/daemon"
)

// mountError gives an error the status with which mount(8) and umount(8) report a failure.
// Wrong usage keeps status 1.
type mountError struct{ error }

func (mountError) ExitCode() int { return 32 }

func asMountError(err error) error {
	if err == nil {
		return nil
	}
	return mountError{err}
}

// helperCommand has what util-linux passes to both helpers.
func helperCommand(use, short string, operandCount int) (cmd *cobra.Command, verbose *bool) {
	cmd = &cobra.Command{Use: use, Short: short, Version: daemon.Version(), Args: operands(operandCount)}
	cmd.CompletionOptions.DisableDefaultCmd = true
	flags := cmd.Flags()
	flags.BoolP("version", "V", false, "print the version")
	flags.BoolP("no-mtab", "n", false, "accepted; there is no mtab to write")
	flags.StringP("types", "t", "", "accepted; the `type` is always fuse.davfs")
	namespace := flags.StringP("namespace", "N", "", "not supported; use nsenter")
	cmd.PreRunE = func(*cobra.Command, []string) error {
		if *namespace != "" {
			return errors.New("-N is not supported; run the command under nsenter --mount instead")
		}
		return nil
	}
	return cmd, flags.BoolP("verbose", "v", false, "say what was done")
}

func mountHelperCommand() *cobra.Command {
	cmd, verbose := helperCommand("mount.davfs URL DIR", "Mount a WebDAV server, for mount -t davfs and fstab", 2)
	request := config.Request{Helper: true}
	addSettingsFlag(cmd, &request.Options)
	cmd.Flags().BoolVarP(&request.Sloppy, "sloppy", "s", false, "do not warn of unknown options")
	fake := cmd.Flags().BoolP("fake", "f", false, "check the options and files, but do not mount")
	readOnly := cmd.Flags().BoolP("read-only", "r", false, "the same as -o ro")
	cmd.Flags().BoolP("rw", "w", false, "accepted; this is the default")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		ctx, stop := untilSignal(cmd)
		defer stop()
		request.URL, request.Dir = args[0], args[1]
		if *readOnly {
			request.Options = append(request.Options, "ro")
		}
		if request.IsRemount() {
			return asMountError(remount(ctx, cmd, request, *fake))
		}
		c, err := config.Load(config.ThisHost(), request)
		if err != nil {
			return err
		}
		if *fake {
			printWarnings(cmd, c.Warnings)
			return nil
		}
		if err = daemon.ReadPipedLogin(ctx, c); err == nil {
			err = startMount(ctx, cmd, daemon.Job{Config: c, ConnectLater: true}, false)
		}
		if err == nil && *verbose {
			fmt.Println(termtext.Escape(fmt.Sprintf("mount.davfs: %s mounted on %s", c.Source, c.Dir)))
		}
		return asMountError(err)
	}
	return cmd
}

func umountHelperCommand() *cobra.Command {
	cmd, verbose := helperCommand("umount.davfs DIR", "Deliver pending changes and unmount, for umount", 1)
	var mode unmountMode
	addUnmountFlags(cmd, &mode)
	cmd.Flags().BoolP("read-only", "r", false, "accepted; a busy mount stays as it is")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		err := unmountAndWarn(cmd, args[0], mode)
		if err == nil && *verbose {
			fmt.Println(termtext.Escape("umount.davfs: " + args[0] + " unmounted"))
		}
		return asMountError(err)
	}
	return cmd
}
