package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/davfs/davfs/internal/mount/daemon"
)

func rootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "davfs",
		Short: "Mount a WebDAV server as a folder",
		Long: `davfs mounts a WebDAV server as a folder. A save returns once the server holds it, or with the reason why not.
To try it without a server, run davfs demo.`,
		Version: daemon.Version(),
		Args: func(cmd *cobra.Command, args []string) error {
			if len(args) == 0 {
				return nil
			}
			if similar := cmd.SuggestionsFor(args[0]); len(similar) > 0 {
				return fmt.Errorf("unknown command %q; did you mean %s?", args[0], similar[0])
			}
			return errors.New("unknown command; see davfs --help, or mount with davfs mount URL DIR")
		},
		RunE:                       func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
		SuggestionsMinimumDistance: 2,
	}
	root.AddCommand(mountCommand(), umountCommand(), loginCommand(), demoCommand(), daemonCommand(), manualCommand())
	root.AddCommand(toolCommands()...)
	return root
}
