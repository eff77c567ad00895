package auth

import (
	"cmp"
	"context"

	"github.com/davfs/davfs/internal/mount/config"
)

// source is where a password that has changed can be found.
type source struct {
	config *config.Config
	// stored is what the secrets files said when they were last read.
	stored string
}

// fetch returns a password that may be new, or "". A command may open a dialog, so it runs only if mayRun is set.
func (s *source) fetch(ctx context.Context, mayRun bool) (string, error) {
	switch c := s.config; {
	case c.Username == "" || c.TokenCommand != "" || c.PasswordCommand != "" && !mayRun:
		return "", nil
	case c.PasswordCommand != "":
		return RunCommand(ctx, "password_command", c.PasswordCommand)
	}
	stored, err := s.config.StoredPassword(config.ThisHost())
	if err != nil || stored == s.stored {
		return "", err
	}
	s.stored = stored
	return stored, nil
}

// renew looks for another password, and reports whether it has found one. It is called in the guard's turn.
func (l *login) renew(ctx context.Context, mayRun bool) bool {
	password, err := l.source.fetch(context.WithoutCancel(ctx), mayRun)
	if err != nil && mayRun {
		l.logger.Warn("cannot get the password again", "error", err)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if password == "" || password == l.password {
		return false
	}
	l.password = password
	l.renewals.Add(1)
	// Without a challenge for it, it was Basic that was rejected.
	l.use(cmp.Or(strongest(*cmp.Or(l.challenges.Load(), &[]challenge{}), l.user, password), basic(l.user, password)))
	return true
}
