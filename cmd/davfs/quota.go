package main

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/davfs/davfs/internal/cli/display"
	"github.com/davfs/davfs/internal/mount/control"
)

func quotaCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "quota [PATH]",
		Short: "Show used and available space",
		Long:  "Ask the server how much space is used and available at PATH, by default the working directory.",
		Args:  someOperands(0, 1),
	}
	asJSON := addJSONFlag(cmd, "folder")
	recursive := cmd.Flags().BoolP("recursive", "r", false, "also show the folders below that have a quota of their own")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		path := pathOrHere(args)
		place, err := control.Locate(path)
		if err != nil {
			return about(path, err)
		}
		readings, err := place.Client.Quota(cmd.Context(), place.Path, *recursive)
		var failed complaints
		if *asJSON {
			failed.add(display.JSON(os.Stdout, readings...))
		} else {
			fmt.Print(display.Quotas(readings, place.Client.LocalPath))
		}
		if err != nil {
			// There is a line for each folder that could not be read.
			for line := range strings.SplitSeq(err.Error(), "\n") {
				failed.add(about(path, errors.New(line)))
			}
		}
		return failed.outcome()
	}
	return cmd
}
