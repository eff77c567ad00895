package main

import (
	"context"
	"os"

	"github.com/spf13/cobra"

	"github.com/davfs/davfs/internal/cli/display"
	"github.com/davfs/davfs/internal/mount/control"
)

func syncCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "sync [DIR]...",
		Short: "Wait until the server has every saved change",
		Long: `Wait until the server has every change that was saved in a mount, or in all of your mounts.
It fails if a change was refused since the last sync, if the server stays away past the timeout,
or if a mount that you can use cannot be asked. It also says how many conflicts are left to settle.`,
		RunE: func(cmd *cobra.Command, args []string) error {
			var failed complaints
			ctx := cmd.Context()
			for _, err := range eachMount(ctx, args, func(c *control.Client) error {
				err := syncWithProgress(ctx, c)
				return withConflicts(err, c.Dir(), countConflicts(ctx, c))
			}) {
				failed.add(err)
			}
			return failed.outcome()
		},
	}
}

// syncWithProgress draws a bar while it waits, if standard error is a terminal.
func syncWithProgress(ctx context.Context, client *control.Client) error {
	bar := display.NewDrain(os.Stderr)
	if bar == nil {
		return client.Sync(ctx, nil)
	}
	defer bar.Clear()
	return client.Sync(ctx, bar.Draw)
}
