package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/davfs/davfs/internal/config"
	"github.com/davfs/davfs/internal/mount/daemon"
)

func mountCommand() *cobra.Command {
	var request config.Request
	var foreground bool
	cmd := &cobra.Command{
		Use:   "mount URL DIR",
		Short: "Mount a server",
		Long: `Mount the WebDAV folder at URL on DIR, and return once the mount is live.
Credentials come from DAVFS_PASSWORD, password_command, the secrets file or ~/.netrc, or are asked for.
With -o remount, change ro, exec, writeback, prefetch, debug, upload_rate or download_rate
of the mount that is on DIR.`,
		Example: "  davfs mount https://dav.example.com/files ~/dav -o username=ada",
		Args:    operands(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			ctx, stop := untilSignal(cmd)
			defer stop()
			request.URL, request.Dir = args[0], args[1]
			if request.IsRemount() {
				return remount(ctx, cmd, request, false)
			}
			c, err := config.Load(config.ThisHost(), request)
			if err != nil {
				return err
			}
			return startMount(ctx, cmd, daemon.Job{Config: c}, foreground)
		},
		ValidArgsFunction: func(_ *cobra.Command, args []string, _ string) ([]string, cobra.ShellCompDirective) {
			if len(args) == 1 {
				return nil, cobra.ShellCompDirectiveFilterDirs
			}
			return nil, cobra.ShellCompDirectiveNoFileComp
		},
	}
	addSettingsFlag(cmd, &request.Options)
	cmd.Flags().BoolVar(&foreground, "foreground", false, "stay attached and log to standard error; Ctrl-C unmounts")
	return cmd
}

func startMount(ctx context.Context, cmd *cobra.Command, job daemon.Job, foreground bool) error {
	c := job.Config
	if err := daemon.PrepareMountPoint(c); err != nil {
		return err
	}
	printWarnings(cmd, c.Warnings)
	return daemon.WithCredentials(ctx, c, func() error {
		if foreground {
			return daemon.RunForeground(ctx, job)
		}
		warnings, err := daemon.Launch(ctx, job)
		printWarnings(cmd, warnings)
		return err
	})
}

// daemonCommand is the detached half of a mount. Its arguments are only there for ps to show.
func daemonCommand() *cobra.Command {
	return &cobra.Command{
		Use: daemon.Command, Hidden: true, DisableFlagParsing: true,
		RunE: func(cmd *cobra.Command, _ []string) error {
			ctx, stop := untilSignal(cmd)
			defer stop()
			return daemon.RunDetached(ctx)
		},
	}
}
