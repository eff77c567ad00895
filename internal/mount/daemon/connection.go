// Package daemon runs a mount as a process: it gathers credentials, connects, picks the local
// folders, mounts, detaches from the terminal, and drains before it exits.
package daemon

import (
	"context"
	"errors"
	"fmt"
	"log/slog"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/config"
	"github.com/davfs/davfs/internal/fs/live"
	"github.com/davfs/davfs/internal/mount/auth"
	"github.com/davfs/davfs/internal/mount/jmap"
	"github.com/davfs/davfs/internal/mount/traffic"
)

// Connection is the way to one server.
type Connection struct {
	Client    *davclient.Client
	Transport *auth.Transport
	// JMAP is nil unless the jmap option is set.
	JMAP *jmap.Client

	config  *config.Config
	traffic *traffic.Counter
}

// Dial builds the clients for a configuration. It sends nothing, and they keep nothing on disk.
func Dial(c *config.Config, logger *slog.Logger) (*Connection, error) {
	return dial(c, "", "", logger)
}

// Dial is [Dial] for a client that takes over from the last one that used these folders.
func (f Folders) Dial(c *config.Config, logger *slog.Logger) (*Connection, error) {
	memory, state := live.ClientFiles(f.State, f.Cache)
	return dial(c, memory, state, logger)
}

func dial(c *config.Config, memory, state string, logger *slog.Logger) (*Connection, error) {
	transport, err := auth.New(c, c.URL, logger)
	if err != nil {
		return nil, err
	}
	conn := &Connection{Transport: transport, config: c, traffic: traffic.Count(transport)}
	if c.JMAP != "" {
		if conn.JMAP, err = dialJMAP(c, logger); err != nil {
			return nil, err
		}
	}
	conn.Client, err = davclient.New(c.URL, davclient.Options{
		Transport: conn.traffic, Timeout: c.Timeout, MaxConns: c.MaxConns, Logger: logger,
		UserAgent: "davfs/" + Version(), Charset: c.ServerCharset, Memory: memory, State: state, FailFast: memory != "",
		WrongLengths: c.WrongLengths,
	})
	if err != nil {
		return nil, err
	}
	conn.Client.SetRates(c.UploadRate, c.DownloadRate)
	return conn, nil
}

// dialJMAP gives JMAP its own transport, since it may have another origin or want another scheme.
func dialJMAP(c *config.Config, logger *slog.Logger) (*jmap.Client, error) {
	session, err := config.ParseEndpoint(c.JMAP)
	if err != nil {
		return nil, fmt.Errorf("jmap: %w", err)
	}
	transport, err := auth.New(c, session, logger)
	if err != nil {
		return nil, err
	}
	return jmap.New(c.JMAP, transport, logger), nil
}

// Connect makes the first requests. Its error is one line with the cause and the fix;
// it is ErrNeedsLogin if the server wants a password and none was given.
func (conn *Connection) Connect(ctx context.Context) error {
	err := live.Connect(ctx, conn.Client)
	if err == nil || errors.Is(ctx.Err(), context.Canceled) {
		return err
	}
	if conn.wantsTLS(ctx, err) {
		// It keeps no cause, since a port that hangs up on plain HTTP must not pass for an outage.
		return fmt.Errorf("%s: %w", conn.config.URL, ErrWantsTLS)
	}
	return conn.explain(err)
}

// Close ends the clients' background work and connections.
func (conn *Connection) Close() {
	conn.Client.Close()
	conn.Transport.CloseIdleConnections()
}
