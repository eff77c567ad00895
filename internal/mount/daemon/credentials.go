package daemon

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"

	"github.com/davfs/davfs/internal/config"
	"github.com/davfs/davfs/internal/mount/auth"
)

// WithCredentials completes c's credentials from commands, the terminal or standard input, and
// calls attempt. If that ends in ErrNeedsLogin, it asks for a login and calls attempt once more.
// So a server that needs no login causes no question.
func WithCredentials(ctx context.Context, c *config.Config, attempt func() error) error {
	if err := completeCredentials(ctx, c); err != nil {
		return err
	}
	err := attempt()
	switch {
	case !errors.Is(err, ErrNeedsLogin):
		return err
	case isShareLink(ctx, c):
		c.Username = config.ShareUser
	case c.AskAuth:
		if err := askUsername(ctx, c); err != nil {
			return err
		}
	}
	if c.Username == "" {
		return err
	}
	if err := completePassword(ctx, c); err != nil {
		return err
	}
	return attempt()
}

// isShareLink asks the server whether c's URL is one, which has a password and no user.
func isShareLink(ctx context.Context, c *config.Config) bool {
	if len(config.ShareFolders(c.URL)) == 0 {
		return false
	}
	conn, err := Dial(c, slog.New(slog.DiscardHandler))
	if err != nil {
		return false
	}
	defer conn.Close()
	_ = conn.Connect(ctx) // it wants the password
	return conn.Transport.IsShareLink()
}

// ReadPipedLogin takes a user name that is already waiting on standard input, as scripts for
// davfs2 supply it, so that it is not lost if the server asks only later.
func ReadPipedLogin(ctx context.Context, c *config.Config) error {
	if !c.AskAuth || c.Username != "" || c.TokenCommand != "" || !inputIsWaiting() {
		return nil
	}
	return askUsername(ctx, c)
}

func askUsername(ctx context.Context, c *config.Config) (err error) {
	c.Username, err = ask(ctx, c, "User name for "+c.URL.Host+": ", true)
	return err
}

func completeCredentials(ctx context.Context, c *config.Config) (err error) {
	// No command that davfs starts needs to inherit it.
	_ = os.Unsetenv(config.PasswordVariable)
	if c.TokenCommand != "" {
		c.Secrets.Token, err = auth.RunCommand(ctx, "bearer_token_command", c.TokenCommand)
	} else if c.Username != "" {
		err = completePassword(ctx, c)
	}
	if err != nil || c.ClientCert == "" || c.Secrets.CertPassword != "" || !c.AskAuth {
		return err
	}
	if _, err := auth.New(c, c.URL, slog.New(slog.DiscardHandler)); !errors.Is(err, auth.ErrCertPassword) {
		return err
	}
	c.Secrets.CertPassword, err = ask(ctx, c, "Password for "+c.ClientCert+": ", false)
	return err
}

func completePassword(ctx context.Context, c *config.Config) (err error) {
	switch {
	case c.Secrets.Password != "" || c.Secrets.EmptyPassword:
	case c.PasswordCommand != "":
		c.Secrets.Password, err = auth.RunCommand(ctx, "password_command", c.PasswordCommand)
		c.Origin.Source = "password_command"
	case c.AskAuth:
		c.Secrets.Password, err = ask(ctx, c, fmt.Sprintf("Password for %s at %s: ", c.Username, c.URL.Host), false)
		if c.Secrets.Password != "" {
			c.Origin.Source = inputName()
		}
	}
	return err
}
