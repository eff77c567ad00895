package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/davfs/davfs/internal/base/report"
	"github.com/davfs/davfs/internal/base/termtext"
	"github.com/davfs/davfs/internal/cli/display"
	"github.com/davfs/davfs/internal/fs/conflicts"
	"github.com/davfs/davfs/internal/mount/control"
)

func conflictsCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "conflicts [PATH]",
		Short: "List, compare and settle files that both sides changed",
		Long: `List the conflicts at and below PATH, or in all of your mounts. In each, the other side's version has the
file's name, and yours is in a copy beside it. A conflict is listed until it is resolved or its copy is gone.`,
		Example: "  davfs conflicts\n  davfs conflicts diff ~/dav/plan.txt\n  davfs conflicts resolve ~/dav/plan.txt --keep mine",
		Args:    someOperands(0, 1),
	}
	asJSON := addJSONFlag(cmd, "conflict")
	cmd.RunE = func(cmd *cobra.Command, args []string) error { return listConflicts(cmd.Context(), args, *asJSON) }
	cmd.AddCommand(resolveCommand(), &cobra.Command{
		Use:   "diff FILE",
		Short: "Show how your version differs from theirs",
		Long:  "Show a conflict with diff -u, from their version to yours. FILE is the file or its conflict copy.",
		Args:  operands(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			client, found, err := conflictsOf(cmd.Context(), args[0])
			for _, c := range found {
				err = cmp.Or(err, client.Review(cmd.Context(), c.Copy, func() error { return showDiff(client, c.Conflict) }))
			}
			return about(args[0], err)
		},
	})
	return cmd
}

func listConflicts(ctx context.Context, args []string, asJSON bool) error {
	var all []display.Conflict
	list := func(place control.Place) error {
		found, err := place.Client.Conflicts(ctx, place.Path)
		for _, c := range found {
			if place.Client.Shows(c.Path) {
				all = append(all, display.Conflict{Dir: place.Client.Dir(), OpenConflict: c, Local: place.Client.LocalPath})
			}
		}
		return err
	}
	var failures []error
	if len(args) == 0 {
		failures = eachMount(ctx, nil, func(client *control.Client) error {
			if client.OutOfSight() { // nothing can be settled through it, and its successor has the same list
				return nil
			}
			return list(control.Place{Client: client})
		})
	} else if err := atPlace(args[0], list); err != nil {
		failures = append(failures, err)
	}
	slices.SortStableFunc(all, func(a, b display.Conflict) int { return cmp.Or(cmp.Compare(a.Dir, b.Dir), cmp.Compare(a.Path, b.Path)) })
	var failed complaints
	switch {
	case asJSON:
		failed.add(display.JSON(os.Stdout, all...))
	case len(all) > 0:
		fmt.Print(display.Conflicts(all))
	case len(failures) == 0:
		fmt.Println("There are no conflicts.")
	}
	for _, err := range failures {
		failed.mention(err)
	}
	return failed.outcome()
}

// conflictsOf returns the conflicts that have a file as either side.
func conflictsOf(ctx context.Context, file string) (*control.Client, []report.OpenConflict, error) {
	place, err := control.LocateLink(file)
	if err != nil {
		return nil, nil, err
	}
	found, err := place.Client.Conflicts(ctx, place.Path)
	found = slices.DeleteFunc(found, func(c report.OpenConflict) bool { return c.Path != place.Path && c.Copy != place.Path })
	if len(found) == 0 {
		return nil, nil, cmp.Or(err, errors.New("it has no conflict; davfs conflicts lists them"))
	}
	for _, c := range found {
		if !place.Client.Shows(c.Path) || !place.Client.Shows(c.Copy) {
			return nil, nil, errors.New("only one side of its conflict is mounted here; use the whole mount")
		}
	}
	return place.Client, found, nil
}

func showDiff(client *control.Client, c report.Conflict) error {
	diff := exec.Command("diff", "-ruN", "--report-identical-files", "--no-dereference", "--", client.LocalPath(c.Path), client.LocalPath(c.Copy))
	diff.Stdout, diff.Stderr = os.Stdout, os.Stderr
	err := diff.Run()
	if exit, ok := errors.AsType[*exec.ExitError](err); err == nil || ok && exit.ExitCode() == 1 { // they differ
		return nil
	}
	// Not wrapped, or its exit status would become ours.
	return fmt.Errorf("cannot compare both sides with diff: %s", err.Error())
}

func resolveCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "resolve FILE... --keep mine|theirs|both",
		Short: "Settle a conflict",
		Long: `Settle the conflict of each FILE, which is the file or its conflict copy. With mine, the copy takes the file's
place; with theirs, the copy is removed; with both, each stays under its name.
If the version to be given up has changed since the conflict, it fails until davfs conflicts diff has shown it to you.`,
		Args: someOperands(1, math.MaxInt),
	}
	choices := []string{string(conflicts.Mine), string(conflicts.Theirs), string(conflicts.Both)}
	keep := cmd.Flags().String("keep", "", "the `side` to keep: mine, theirs or both")
	_ = cmd.RegisterFlagCompletionFunc("keep", cobra.FixedCompletions(choices, cobra.ShellCompDirectiveNoFileComp))
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if !slices.Contains(choices, *keep) {
			return usageError(cmd, errors.New("give --keep mine, theirs or both"))
		}
		var failed complaints
		for _, file := range args {
			failed.add(about(file, resolve(cmd.Context(), file, conflicts.Keep(*keep))))
		}
		return failed.outcome()
	}
	return cmd
}

func resolve(ctx context.Context, file string, keep conflicts.Keep) error {
	client, found, err := conflictsOf(ctx, file)
	if len(found) > 1 && keep != conflicts.Both {
		return fmt.Errorf("it is in %d conflicts, so nothing was changed; name the copy that you mean", len(found))
	}
	for _, c := range found {
		theirs, mine := client.LocalPath(c.Path), client.LocalPath(c.Copy)
		if err := client.Settle(ctx, c.Copy, keep, func() error { return drop(keep, theirs, mine) }); err != nil {
			return err
		}
		if keep == conflicts.Both {
			fmt.Printf("kept both: %s and %s\n", termtext.Escape(theirs), termtext.Escape(filepath.Base(mine)))
		} else {
			fmt.Printf("kept %s: %s\n", keep, termtext.Escape(theirs))
		}
	}
	return err
}

// drop gives up one side as any program would, so the modes count and open files are looked after.
func drop(keep conflicts.Keep, theirs, mine string) error {
	folder, err := os.Open(filepath.Dir(mine))
	if err != nil {
		return err
	}
	defer folder.Close()
	if keep == conflicts.Mine {
		err = syscall.Rename(mine, theirs)
	} else {
		err = syscall.Unlink(mine)
	}
	if err == nil {
		err = folder.Sync() // with write-back, only this hears the server's answer
	}
	if errors.Is(err, syscall.ESTALE) {
		return errors.New("it has just changed on the server again, and both sides are kept; see davfs conflicts")
	}
	return err
}

// withConflicts adds the count of open conflicts to a command's error or, if there is none, warns of them.
func withConflicts(err error, dir string, open int) error {
	count := termtext.Count(open, "conflict") + " to settle"
	switch {
	case open == 0:
	case err != nil:
		return fmt.Errorf("%w; %s, which davfs conflicts lists", err, count)
	default:
		printProblem("davfs", "warning: "+dir+": "+count+", which davfs conflicts lists")
	}
	return err
}

// countConflicts asks the server only if there are some, as they may have been settled elsewhere.
func countConflicts(ctx context.Context, client *control.Client) int {
	status, _ := client.Status(ctx) // the command has an outcome of its own
	if len(status.Conflicts) > 0 {
		if fresh, err := client.StatusWithQuota(ctx); err == nil {
			status = fresh
		}
	}
	return len(status.Conflicts)
}
