package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/davfs/davfs/internal/cli/display"
	"github.com/davfs/davfs/internal/mount/control"
	"github.com/davfs/davfs/internal/mount/daemon"
)

func statusCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "status [DIR]",
		Short: "Show what a mount is doing and what went wrong",
		Long: `Show a mount's connection, quota, backlog, transfers, locks, conflicts and failures.
Without DIR, show all of your mounts. It waits 2 seconds at most, even while the server is away.`,
		Args: someOperands(0, 1),
	}
	asJSON := addJSONFlag(cmd, "mount")
	watch := cmd.Flags().BoolP("watch", "w", false, "show it again every second")
	cached := cmd.Flags().Bool("cached", false, "do not ask the server anything")
	check := cmd.Flags().Bool("check", false, "print nothing if all is well; fail with one line if the server is away, the login is rejected, or something awaits a person")
	metrics := cmd.Flags().Bool("metrics", false, "print metrics in Prometheus's text format")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		switch {
		case *check && *metrics, (*check || *metrics) && (*asJSON || *watch):
			return usageError(cmd, errors.New("--check and --metrics go with no flag but --cached"))
		case *check:
			return checkHealth(gatherStatus(cmd.Context(), args, *cached))
		case *metrics:
			return printMetrics(gatherStatus(cmd.Context(), args, *cached))
		}
		for {
			statuses, failures := gatherStatus(cmd.Context(), args, *cached)
			if err := printStatus(statuses, len(failures) > 0, *asJSON, *watch); err != nil {
				return err
			}
			var failed complaints
			for _, err := range failures {
				failed.mention(err)
			}
			// Watching all mounts outlasts any one of them.
			if !*watch || len(args) > 0 && len(failures) > 0 {
				return failed.outcome()
			}
			time.Sleep(time.Second)
		}
	}
	return cmd
}

func gatherStatus(ctx context.Context, args []string, cached bool) (statuses []control.Status, failures []error) {
	ask := (*control.Client).StatusWithQuota
	if cached {
		ask = (*control.Client).Status
	}
	failures = eachMount(ctx, args, func(client *control.Client) error {
		status, err := ask(client, ctx)
		if err == nil {
			statuses = append(statuses, status)
		}
		return err
	})
	slices.SortFunc(statuses, func(a, b control.Status) int { return strings.Compare(a.Dir, b.Dir) })
	return statuses, failures
}

// eachMount visits the mounts that hold the paths, or all of this user's if there are none.
func eachMount(ctx context.Context, paths []string, visit func(*control.Client) error) (failures []error) {
	if len(paths) == 0 {
		var seen []*control.Client
		for client, err := range control.All() {
			if err == nil {
				seen, err = append(seen, client), about(client.Dir(), visit(client))
			}
			if err != nil {
				failures = append(failures, err)
			}
		}
		for _, client := range daemon.OutOfSight(ctx, seen) {
			if err := visit(client); err != nil {
				failures = append(failures, about(client.Dir(), err))
			}
		}
	}
	for _, path := range paths {
		client, err := control.Find(path)
		if err == nil {
			err = visit(client)
		} else if dir := control.MountPoint(path); dir != "" {
			failures = append(failures, &control.UnaskedError{Dir: dir, Cause: err})
			continue
		}
		if err != nil {
			failures = append(failures, about(path, err))
		}
	}
	return failures
}

func printStatus(statuses []control.Status, failed, asJSON, watch bool) error {
	if asJSON {
		return display.JSON(os.Stdout, statuses...)
	}
	var pages []string
	for _, status := range statuses {
		pages = append(pages, display.Status(status))
	}
	text := strings.Join(pages, "\n")
	if len(statuses) == 0 && !failed {
		text = "You have no davfs mounts.\n"
	}
	if screen := display.NewScreen(os.Stdout); watch && screen != nil {
		screen.Page(text)
		return nil
	}
	if watch {
		text += "\n"
	}
	_, err := fmt.Print(text)
	return err
}
