package main

import (
	"context"
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"github.com/davfs/davfs/internal/test/earlier"
)

// acquaint gives the cache folder what davfs remembers of a server that it has worked with before.
// No content and no listing of the row's data gets there.
func acquaint(ctx context.Context, c client, m mountRequest) error {
	m.writeback, m.log = false, m.log+".earlier"
	daemon, err := c.mount(ctx, m)
	if err != nil {
		return err
	}
	defer daemon.end()
	defer func() { _ = unix.Unmount(m.dir, unix.MNT_DETACH) }()
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	if _, err := output(ctx, "", "sh", "-ec", `cd "$0"; `+earlier.Work, m.dir); err != nil {
		return fmt.Errorf("the earlier mount: %w", err)
	}
	return nil
}
