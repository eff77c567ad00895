package main

import (
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/davfs/davfs/internal/base/report"
	"github.com/davfs/davfs/internal/base/termtext"
	"github.com/davfs/davfs/internal/cli/display"
	"github.com/davfs/davfs/internal/mount/control"
)

func watchCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "watch PATH",
		Short: "Print a line for each name that is created, changed or removed",
		Long: `Print a line for each name at or below PATH that anyone creates, changes or removes, until interrupted.
inotify cannot see what other clients do.`,
		Args: operands(1),
	}
	asJSON := addJSONFlag(cmd, "change")
	verbose := cmd.Flags().BoolP("verbose", "v", false, "say on standard error when the watch has begun")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		place, err := control.Locate(args[0])
		if err != nil {
			return about(args[0], err)
		}
		return about(args[0], place.Client.Watch(cmd.Context(), place.Path, func(found []report.NameChange) error {
			if len(found) == 0 && *verbose {
				fmt.Fprintln(os.Stderr, "davfs: watching", termtext.Escape(args[0]))
			}
			if *asJSON {
				return display.JSON(os.Stdout, found...)
			}
			var lines strings.Builder
			for _, change := range found {
				lines.WriteString(display.Change(change, place.Client.LocalPath(change.Path)))
			}
			_, err := io.WriteString(os.Stdout, lines.String())
			return err
		}))
	}
	return cmd
}
