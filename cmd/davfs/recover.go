package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"slices"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/davfs/davfs/internal/base/report"
	"github.com/davfs/davfs/internal/base/termtext"
	"github.com/davfs/davfs/internal/cli/display"
	"github.com/davfs/davfs/internal/cli/recovery"
	"github.com/davfs/davfs/internal/config"
)

func recoverCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "recover [DIR|URL]",
		Short: "List, retry, export or discard content that the server lacks",
		Long: `List the content that is on this computer only: saves that were refused or are not delivered yet,
and files that were being written during a crash. It works with or without a mount.`,
		Example: "  davfs recover\n  davfs recover retry ~/dav 7\n  davfs recover export https://ada@dav.example.com/files/ 7 report.odt",
		Args:    someOperands(0, 1),
	}
	finder := &recovery.Finder{Host: config.ThisHost()}
	cmd.PersistentFlags().StringArrayVarP(&finder.Options, "options", "o", nil, "`settings` as for davfs mount, such as cache_dir, if it is not mounted")
	asJSON := addJSONFlag(cmd, "kept file")
	cmd.RunE = func(cmd *cobra.Command, args []string) error { return listKept(cmd, *finder, args, *asJSON) }
	cmd.AddCommand(
		keptCommand(finder, "retry", "delivered", "Send kept content to the server again", recovery.Actions.Retry),
		keptCommand(finder, "discard", "discarded", "Delete kept content for good", recovery.Actions.Discard),
		&cobra.Command{
			Use:   "export DIR|URL ID FILE",
			Short: "Copy kept content to a new file, or with - to standard output",
			Args:  operands(3),
			RunE: func(cmd *cobra.Command, args []string) error {
				return exportKept(cmd, *finder, args[0], args[1], args[2])
			},
		})
	return cmd
}

func listKept(cmd *cobra.Command, finder recovery.Finder, args []string, asJSON bool) (err error) {
	ctx := cmd.Context()
	var found recovery.Found
	if len(args) == 0 {
		found = finder.All(ctx)
	} else if found, err = finder.Of(ctx, args[0]); err != nil {
		return err
	}
	stores, failures := found.Stores, found.Failures
	var failed complaints
	switch list := display.Kept(stores); {
	case asJSON:
		for _, store := range stores {
			failed.add(display.JSON(os.Stdout, store.Items()...))
		}
	case list != "" || len(failures) > 0:
		fmt.Print(list)
	case len(found.Silent) > 0:
		fmt.Println("Nothing is kept in the mounts that answer, or the default folder.\nTo look elsewhere, give -o cache_dir=DIR.")
		printWarnings(cmd, found.Silent)
	case len(args) == 0 && len(finder.Options) == 0:
		fmt.Println("Nothing is kept in your mounts or the default folder.\nTo look elsewhere, give -o cache_dir=DIR.")
	default:
		fmt.Println("Nothing is kept.")
	}
	for _, err := range failures {
		failed.mention(err)
	}
	return failed.outcome()
}

func keptCommand(finder *recovery.Finder, verb, done, short string, act func(recovery.Actions, context.Context, uint64) error) *cobra.Command {
	cmd := &cobra.Command{Use: verb + " DIR|URL ID...|--all", Short: short}
	all := cmd.Flags().Bool("all", false, verb+" all that davfs recover lists for it")
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		if *all {
			return operands(1)(cmd, args)
		}
		return someOperands(2, math.MaxInt)(cmd, args)
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		ctx, stop := untilSignal(cmd)
		defer stop()
		found, err := finder.Of(ctx, args[0])
		if err != nil {
			return err
		}
		files, err := pickKept(found, args[1:])
		if err != nil {
			return err
		}
		var failed complaints
		if *all {
			for _, err := range found.Failures {
				failed.add(err)
			}
		}
		for _, file := range files {
			if *all && verb == "retry" && file.Unfinished && !file.Damaged {
				failed.add(about(file.Path, fmt.Errorf("it is unfinished, so --all leaves it out; export it, or retry it by its id, %d", file.ID)))
				continue
			}
			err := act(file.Actions, ctx, file.ID)
			if failed.add(about(file.Path, err)); err == nil {
				fmt.Println(done, termtext.Escape(file.Path))
			} else if ctx.Err() != nil {
				break
			}
		}
		return failed.outcome()
	}
	return cmd
}

// keptFile is kept content with the way to it.
type keptFile struct {
	report.Kept
	recovery.Actions
}

// pickKept returns the files with the given ids, or all of them if there are no ids.
func pickKept(found recovery.Found, ids []string) (picked []keptFile, err error) {
	var all []keptFile
	for _, store := range found.Stores {
		for _, file := range store.Files {
			all = append(all, keptFile{file, store.Actions})
		}
	}
	if len(ids) == 0 {
		return all, nil
	}
	for _, id := range ids {
		matching := slices.DeleteFunc(slices.Clone(all), func(k keptFile) bool { return strconv.FormatUint(k.ID, 10) != id })
		switch {
		case len(matching) > 1:
			return nil, fmt.Errorf("two mount points have kept something under the id %s; mount both, and name the one that you mean", id)
		case len(matching) == 0 && len(found.Failures) > 0:
			return nil, found.Failures[0]
		case len(matching) == 0:
			return nil, fmt.Errorf("nothing is kept under the id %s; davfs recover lists the ids", id)
		}
		picked = append(picked, matching[0])
	}
	return picked, nil
}

func exportKept(cmd *cobra.Command, finder recovery.Finder, where, id, target string) error {
	found, err := finder.Of(cmd.Context(), where)
	if err != nil {
		return err
	}
	files, err := pickKept(found, []string{id})
	if err != nil {
		return err
	}
	if files[0].Partial {
		printWarnings(cmd, []string{"only the changed ranges of " + files[0].Path + " are kept; the rest is written as zeros"})
	}
	if target == "-" {
		return files[0].Export(cmd.Context(), files[0].ID, os.Stdout)
	}
	out, err := os.OpenFile(target, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if errors.Is(err, os.ErrExist) {
		return fmt.Errorf("%s exists; name a new file", target)
	}
	if err != nil {
		return err
	}
	// The user is about to discard the only other copy.
	if err := cmp.Or(files[0].Export(cmd.Context(), files[0].ID, out), out.Sync(), out.Close()); err != nil {
		_ = os.Remove(target)
		return err
	}
	return nil
}
