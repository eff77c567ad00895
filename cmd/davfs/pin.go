package main

import (
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/davfs/davfs/internal/cli/display"
	"github.com/davfs/davfs/internal/mount/control"
)

func pinCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "pin [PATH]...",
		Short: "Keep files or folders on the local disk, for use without the server",
		Long: `Fetch each PATH with all that is in it, and keep it current from then on, whatever cache_size says.
Without a PATH, list the pins of all of your mounts.`,
	}
	asJSON := addJSONFlag(cmd, "pin")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if len(args) == 0 {
			return listPins(cmd.Context(), *asJSON)
		}
		ctx, stop := untilSignal(cmd)
		defer stop()
		var failed complaints
		for _, path := range args {
			if failed.add(about(path, pin(ctx, path, *asJSON))); ctx.Err() != nil {
				break
			}
		}
		return failed.outcome()
	}
	return cmd
}

func pin(ctx context.Context, path string, asJSON bool) error {
	place, err := control.Locate(path)
	if err != nil {
		return err
	}
	var pinned bool
	screen := display.NewScreen(os.Stderr)
	err = place.Client.Pin(ctx, place.Path, func(p control.PinProgress) {
		if pinned = p.Pinned; screen != nil {
			screen.Line(display.Pinning(p))
		}
	})
	if screen != nil {
		screen.ClearLine()
	}
	if err != nil && ctx.Err() != nil {
		err = errors.New("interrupted")
		// The last word on its progress may not have come.
		_, pinned = pinAt(context.WithoutCancel(ctx), place)
	}
	if err != nil && pinned {
		return fmt.Errorf("%w; it stays pinned, and the rest is fetched in the background", err)
	}
	if status, statusErr := place.Client.Status(ctx); err == nil && statusErr == nil && !status.Writeback {
		fmt.Fprintln(os.Stderr, "davfs: pinned files can be read offline; to edit them offline too, mount with -o writeback")
	}
	if err != nil || !asJSON {
		return err
	}
	if made, ok := pinAt(ctx, place); ok {
		return display.JSON(os.Stdout, made)
	}
	return nil
}

func pinAt(ctx context.Context, place control.Place) (_ display.Pin, ok bool) {
	all, _ := pinsOf(ctx, place.Client)
	for _, each := range all {
		if each.Path == place.Path {
			return each, true
		}
	}
	return display.Pin{}, false
}

func pinsOf(ctx context.Context, client *control.Client) (shown []display.Pin, err error) {
	pins, err := client.Pins(ctx)
	for _, each := range pins {
		shown = append(shown, display.Pin{Dir: client.Dir(), Pin: each, LocalPath: client.LocalPath(each.Path)})
	}
	return shown, err
}

func listPins(ctx context.Context, asJSON bool) error {
	var all []display.Pin
	var failed complaints
	failures := eachMount(ctx, nil, func(client *control.Client) error {
		pins, err := pinsOf(ctx, client)
		all = append(all, pins...)
		return err
	})
	for _, err := range failures {
		failed.mention(err)
	}
	slices.SortFunc(all, func(a, b display.Pin) int { return strings.Compare(a.LocalPath, b.LocalPath) })
	if asJSON {
		failed.add(display.JSON(os.Stdout, all...))
	} else if len(all) > 0 || len(failures) == 0 {
		fmt.Print(display.Pins(all))
	}
	return failed.outcome()
}

func unpinCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "unpin PATH...",
		Short: "End a pin",
		Long:  "End the pin of each PATH. What it has fetched stays in the cache for as long as cache_size allows.",
		Args:  someOperands(1, math.MaxInt),
		RunE: func(cmd *cobra.Command, args []string) error {
			var failed complaints
			for _, path := range args {
				failed.add(about(path, unpin(cmd.Context(), path)))
			}
			return failed.outcome()
		},
	}
}

func unpin(ctx context.Context, path string) error {
	place, err := control.Locate(path)
	if err != nil {
		// The folder above a pin may be gone, or out of reach.
		if place, _ = control.LocateAsWritten(path); place.Client == nil {
			return err
		}
	}
	return place.Client.Unpin(ctx, place.Path)
}
