package auth

import (
	"context"
	"errors"
	"fmt"
	"os/exec"
	"strings"
	"time"
)

// commandTimeout leaves time to type a passphrase into a keyring's dialog.
const commandTimeout = 2 * time.Minute

// RunCommand returns the first line that a shell command prints. An error names the setting and
// not the command, which may hold a secret.
func RunCommand(ctx context.Context, setting, command string) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, commandTimeout)
	defer cancel()
	cmd := exec.CommandContext(ctx, "/bin/sh", "-c", command)
	// An agent that the command starts may keep its output open.
	cmd.WaitDelay = time.Second
	out, err := cmd.Output()
	if exit, ok := errors.AsType[*exec.ExitError](err); ok && len(exit.Stderr) > 0 {
		err = fmt.Errorf("%w, %.200q", err, firstLine(exit.Stderr))
	}
	if err != nil && !errors.Is(err, exec.ErrWaitDelay) {
		return "", fmt.Errorf("%s failed (%w); try it in a shell", setting, err)
	}
	secret := firstLine(out)
	if secret == "" {
		return "", fmt.Errorf("%s printed nothing; it must print the secret on its first line", setting)
	}
	return secret, nil
}

func firstLine(output []byte) string {
	line, _, _ := strings.Cut(string(output), "\n")
	return strings.TrimSuffix(line, "\r")
}
