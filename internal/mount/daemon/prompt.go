package daemon

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"golang.org/x/sys/unix"
	"golang.org/x/term"

	"github.com/davfs/davfs/internal/config"
)

const maxAnswer = 64 << 10

// ask reads one line from standard input; its end counts as an empty answer.
// Only a terminal is shown the question, and only a terminal may take longer than the timeout.
func ask(ctx context.Context, c *config.Config, question string, echo bool) (string, error) {
	if !term.IsTerminal(unix.Stdin) {
		ctx, cancel := context.WithTimeoutCause(ctx, c.Timeout,
			fmt.Errorf("no credentials came on standard input; %s; add a line to the secrets file, or set DAVFS_PASSWORD", c.Origin.Explain()))
		defer cancel()
		return readLine(ctx)
	}
	if !echo {
		before, err := unix.IoctlGetTermios(unix.Stdin, unix.TCGETS)
		if err != nil {
			return "", err
		}
		silent := *before
		silent.Lflag = silent.Lflag&^unix.ECHO | unix.ECHONL
		if err := unix.IoctlSetTermios(unix.Stdin, unix.TCSETS, &silent); err != nil {
			return "", err
		}
		defer func() { _ = unix.IoctlSetTermios(unix.Stdin, unix.TCSETS, before) }()
	}
	fmt.Fprint(os.Stderr, question)
	return readLine(ctx)
}

// inputName says where ask gets its answers.
func inputName() string {
	if term.IsTerminal(unix.Stdin) {
		return "the terminal"
	}
	return "standard input"
}

// readLine takes single bytes, to leave the following lines for the next question.
func readLine(ctx context.Context) (string, error) {
	var line []byte
	for b := make([]byte, 1); len(line) < maxAnswer; line = append(line, b[0]) {
		for !inputIsReady() {
			if ctx.Err() != nil {
				return "", context.Cause(ctx)
			}
		}
		_, err := os.Stdin.Read(b)
		if errors.Is(err, io.EOF) || b[0] == '\n' {
			break
		}
		if err != nil {
			return "", fmt.Errorf("cannot read the credentials: %w; add a line to the secrets file", err)
		}
	}
	return strings.TrimSuffix(string(line), "\r"), nil
}

// inputIsReady waits a tenth of a second for standard input to have data or to end.
func inputIsReady() bool {
	n, _ := unix.Poll([]unix.PollFd{{Fd: int32(unix.Stdin), Events: unix.POLLIN}}, 100)
	return n > 0
}

func inputIsWaiting() bool { return !term.IsTerminal(unix.Stdin) && inputIsReady() }
