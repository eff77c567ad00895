package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/davfs/davfs/internal/mount/control"
)

// toolCommands are the commands that inspect or use a mount, or a server.
func toolCommands() []*cobra.Command {
	return []*cobra.Command{
		statusCommand(), syncCommand(), batchCommand(), conflictsCommand(), recoverCommand(), doctorCommand(),
		copyCommand(), removeCommand(), locksCommand(), lockCommand(), unlockCommand(), quotaCommand(),
		pinCommand(), unpinCommand(), watchCommand(),
	}
}

// exitStatus ends a command that has already said all there is to say.
type exitStatus int //nolint:errname // it is a status, and holds no failure to report

func (exitStatus) Error() string { return "" }

// ExitCode is the status to exit with.
func (s exitStatus) ExitCode() int { return int(s) }

// complaints prints the failures of a command that carries on after them.
type complaints struct{ count int }

func (c *complaints) add(err error) {
	if err != nil {
		c.count++
		printProblem("davfs", err.Error())
	}
}

// mention is add for a command that only shows things. It does not fail for another user's mount.
func (c *complaints) mention(err error) {
	c.add(err)
	if unasked, ok := errors.AsType[*control.UnaskedError](err); ok && unasked.Foreign {
		c.count--
	}
}

func (c *complaints) outcome() error {
	if c.count > 0 {
		return exitStatus(1)
	}
	return nil
}

// about names the operand that an error concerns.
func about(operand string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s: %w", operand, err)
}

// someOperands requires between least and most arguments.
func someOperands(least, most int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		return operands(min(max(len(args), least), most))(cmd, args)
	}
}

func pathOrHere(args []string) string {
	if len(args) == 0 {
		return "."
	}
	return args[0]
}

func addJSONFlag(cmd *cobra.Command, record string) *bool {
	return cmd.Flags().Bool("json", false, "print a line of JSON for each "+record)
}
