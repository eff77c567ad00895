package main

import (
	"context"
	"fmt"
	"time"

	"golang.org/x/sys/unix"
)

// everydayWork is a little of each kind of work, which leaves nothing behind.
const everydayWork = `mkdir earlier; cd earlier
for i in $(seq 16); do echo "file $i" > f$i; done
echo again > f1; echo again > f1; mv f1 f2; mv f3 f4; mv f5 g; chmod 600 g; mv g h
head -c 300000 /dev/zero > large; cp large f6; cp large f7; cp large copy
mkdir d; mv h d; mv d e; cd ..; rm -r earlier`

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
	if _, err := output(ctx, "", "sh", "-ec", `cd "$0"; cat known > /dev/null; `+everydayWork, m.dir); err != nil {
		return fmt.Errorf("the earlier mount: %w", err)
	}
	return nil
}
