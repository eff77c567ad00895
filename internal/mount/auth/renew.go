package auth

import (
	"cmp"
	"context"
	"sync/atomic"

	"github.com/davfs/davfs/internal/config"
)

// source is where a password that has changed can be found.
type source struct {
	config *config.Config
	// stored is what the secrets files said when they were last read.
	stored string
	// origin is that of the password in use, with what the last reading of the files found.
	origin atomic.Pointer[config.Origin]
}

// fetch returns a password that may be new, or "". A command may open a dialog, so it runs only if mayRun is set.
func (s *source) fetch(ctx context.Context, mayRun bool) (string, error) {
	before := *s.origin.Load()
	switch c := s.config; {
	case c.Username == "" || c.TokenCommand != "" || c.PasswordCommand != "" && !mayRun:
		return "", nil
	case c.PasswordCommand != "":
		password, err := RunCommand(ctx, "password_command", c.PasswordCommand)
		if err == nil {
			before.Source = "password_command"
			s.origin.Store(&before)
		}
		return password, err
	}
	stored, now, err := s.config.StoredPassword(config.ThisHost())
	if err != nil {
		now.Stored, now.Remarks, stored = "", []string{err.Error()}, ""
	}
	if stored == "" {
		now.Source = before.Source
	}
	s.origin.Store(&now)
	if err != nil || stored == s.stored {
		return "", err
	}
	s.stored = stored
	return stored, nil
}

func (s *source) explain() string {
	if s.config.TokenCommand != "" {
		return "the token came from bearer_token_command"
	}
	return s.origin.Load().Explain()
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
