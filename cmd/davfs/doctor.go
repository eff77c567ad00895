package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/davfs/davfs/internal/cli/display"
	"github.com/davfs/davfs/internal/cli/doctor"
	"github.com/davfs/davfs/internal/config"
)

func doctorCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "doctor URL|DIR",
		Short: "Tell why a mount fails, or what a server can do",
		Long: `Check this computer and the server at URL, and say what each finding means for a mount. The last line is the verdict.
DIR is a mount point in /etc/fstab or the mount table, and brings its URL, options and secrets.
Given only the address of a Nextcloud, ownCloud or Cyrus, it asks the server for your folder.

Nothing is changed without --write. The exit status is 1 if a check has failed.`,
		Example: "  davfs doctor https://dav.example.com/files -o username=ada --write\n  davfs doctor /mnt/dav",
		Args:    operands(1),
	}
	var options []string
	addSettingsFlag(cmd, &options)
	asJSON := addJSONFlag(cmd, "check")
	write := cmd.Flags().Bool("write", false, "also save as a mount does and test what the server can do, in a scratch folder that is removed")
	verbose := cmd.Flags().BoolP("verbose", "v", false, "with --write, also list each behaviour of the server that was tried")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		ctx, stop := untilSignal(cmd)
		defer stop()
		// A reader that leaves, such as head, must not leave the scratch folder behind.
		signal.Ignore(syscall.SIGPIPE)
		target, err := doctor.Find(ctx, config.ThisHost(), args[0], options)
		if err != nil {
			return err
		}
		var failed complaints
		exam := doctor.Exam{Target: target, Write: *write, Report: func(finding doctor.Finding) {
			if finding.Result == doctor.Failed {
				failed.count++
			}
			if *asJSON {
				failed.add(display.JSON(os.Stdout, finding))
			} else if *verbose || len(finding.Claims) == 0 {
				fmt.Print(display.Finding(finding))
			}
		}}
		exam.Run(ctx)
		failed.add(context.Cause(ctx))
		return failed.outcome()
	}
	return cmd
}
