package main

import (
	"math"

	"github.com/spf13/cobra"

	"github.com/davfs/davfs/internal/cli/tree"
)

func copyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "cp [-r] SOURCE... TARGET",
		Short: "Copy files or whole trees on the server",
		Long: `Copy within one mount, with one request for a whole tree and no content through this computer.
As with cp, a TARGET that is a folder receives the sources, and folders that exist are merged.`,
		Example: "  davfs cp -r ~/dav/project ~/dav/project-backup",
		Args:    someOperands(2, math.MaxInt),
	}
	var job tree.Copy
	addRecursiveFlags(cmd, &job.Recursive, "copy folders")
	cmd.Flags().BoolVarP(&job.NoClobber, "no-clobber", "n", false, "leave existing files alone")
	cmd.Flags().BoolVarP(&job.Force, "force", "f", false, "replace read-only files too")
	cmd.Flags().BoolVarP(&job.ExactTarget, "no-target-directory", "T", false, "copy onto TARGET, never into it")
	verbose := cmd.Flags().BoolP("verbose", "v", false, "name each copy")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return withTreeProgress(*verbose, func(reporter tree.Reporter) {
			job.Reporter = reporter
			job.Run(cmd.Context(), args[:len(args)-1], args[len(args)-1])
		})
	}
	return cmd
}

// addRecursiveFlags accepts -R beside -r, as cp and rm do.
func addRecursiveFlags(cmd *cobra.Command, recursive *bool, usage string) {
	cmd.Flags().BoolVarP(recursive, "recursive", "r", false, usage+" (also -R)")
	cmd.Flags().BoolVarP(recursive, "Recursive", "R", false, "")
	cmd.Flags().Lookup("Recursive").Hidden = true
}
