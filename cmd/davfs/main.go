// Command davfs mounts a WebDAV server as a folder. Under the names mount.davfs and
// umount.davfs it is the helper that mount(8) and umount(8) call.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/davfs/davfs/internal/base/termtext"
	"github.com/davfs/davfs/internal/cli/display"
)

func main() {
	var cmd *cobra.Command
	switch filepath.Base(os.Args[0]) {
	case "mount.davfs", "mount.fuse.davfs":
		cmd = mountHelperCommand()
	case "umount.davfs", "umount.fuse.davfs":
		cmd = umountHelperCommand()
	default:
		cmd = rootCommand()
	}
	os.Exit(execute(cmd))
}

// execute runs a command and prints its failure as one line.
func execute(cmd *cobra.Command) (status int) {
	cmd.SilenceErrors, cmd.SilenceUsage, cmd.DisableSuggestions = true, true, true
	cmd.SetVersionTemplate("davfs {{.Version}}\n")
	cmd.SetFlagErrorFunc(usageError)
	fitHelp(cmd)
	err := cmd.ExecuteContext(context.Background())
	if err == nil {
		return 0
	}
	if message := err.Error(); message != "" {
		printProblem(cmd.Name(), message)
	}
	if coded, ok := errors.AsType[exitCoder](err); ok && coded.ExitCode() > 0 {
		return coded.ExitCode()
	}
	return 1
}

// exitCoder is an error that chooses the exit status.
type exitCoder interface {
	error
	ExitCode() int
}

func usageError(cmd *cobra.Command, err error) error {
	return fmt.Errorf("%w; see %s --help", err, cmd.CommandPath())
}

// operands requires exactly n arguments.
func operands(n int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) != n {
			return fmt.Errorf("wrong number of arguments; usage: %s", cmd.UseLine())
		}
		return nil
	}
}

// untilSignal returns a context that ends when the process is asked to stop.
func untilSignal(cmd *cobra.Command) (context.Context, context.CancelFunc) {
	signals := []os.Signal{syscall.SIGINT, syscall.SIGTERM}
	if !signal.Ignored(syscall.SIGHUP) { // as under nohup
		signals = append(signals, syscall.SIGHUP)
	}
	return signal.NotifyContext(cmd.Context(), signals...)
}

func printWarnings(cmd *cobra.Command, warnings []string) {
	for _, warning := range warnings {
		printProblem(cmd.Root().Name(), "warning: "+warning)
	}
}

// printProblem writes one line, which it wraps only for a terminal.
func printProblem(program, message string) {
	const indent = "  "
	columns := termtext.Unlimited
	if term.IsTerminal(syscall.Stderr) {
		columns = termtext.Columns(os.Stderr) - len(indent)
	}
	fmt.Fprintln(os.Stderr, strings.Join(termtext.Wrap(program+": "+termtext.Escape(display.Terse(message)), columns), "\n"+indent))
}
