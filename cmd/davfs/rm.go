package main

import (
	"math"

	"github.com/spf13/cobra"

	"github.com/davfs/davfs/internal/cli/tree"
)

func removeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "rm [-r] PATH...",
		Short: "Remove files or whole trees on the server",
		Long: `Remove each PATH with one request, however much is in it. Nothing is asked first.
If the server refuses some members, each is named with its reason, and the mount shows what is left.`,
		Example: "  davfs rm -r ~/dav/project-backup",
	}
	var job tree.Remove
	addRecursiveFlags(cmd, &job.Recursive, "remove folders")
	cmd.Flags().BoolVarP(&job.Force, "force", "f", false, "ignore paths that do not exist")
	verbose := cmd.Flags().BoolP("verbose", "v", false, "name each removal")
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		if job.Force {
			return nil
		}
		return someOperands(1, math.MaxInt)(cmd, args)
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return withTreeProgress(*verbose, func(reporter tree.Reporter) {
			job.Reporter = reporter
			job.Run(cmd.Context(), args)
		})
	}
	return cmd
}
