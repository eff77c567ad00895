package control

import (
	"context"
	"os"
)

// Options returns the arguments of -o that would make the same mount again. Only the user who made it may ask.
func (c *Client) Options(ctx context.Context) ([]string, error) {
	// They can name commands, which the caller would run.
	if !c.Ours() {
		return nil, ErrRefused
	}
	r, err := c.call(ctx, request{Op: opOptions}, nil)
	return r.Options, err
}

// options keeps them from anyone else, as add_header may hold a secret.
func (s *server) options(req request) ([]string, error) {
	if int(req.user) != os.Geteuid() {
		return nil, ErrRefused
	}
	return s.Options, nil
}
