package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/sys/unix"
)

// bench is the server and the clients, in one work folder.
type bench struct {
	settings settings
	work     string
	server   *apache
	clients  []client
	shares   int
}

// cell is one client's outcome in one row.
type cell struct {
	time    time.Duration
	traffic traffic
	// peak is the daemon's highest resident size, and resident its size at the end.
	peak, resident int64
	err            error
}

type result struct {
	row   row
	cells map[string]cell
	limit time.Duration
}

// share is a folder on the server that holds one row's data.
type share struct{ dir, url string }

func newBench(ctx context.Context, s settings) (*bench, error) {
	if err := dropInheritedMounts(); err != nil {
		return nil, err
	}
	parent, err := filepath.Abs(s.dir)
	if err != nil {
		return nil, err
	}
	b := &bench{settings: s}
	if b.work, err = os.MkdirTemp(parent, "davbench"); err != nil {
		return nil, err
	}
	if err := b.setUp(ctx); err != nil {
		b.close()
		return nil, err
	}
	return b, nil
}

func (b *bench) setUp(ctx context.Context) (err error) {
	// Apache and davfs2 drop to users of their own, who must be able to get in.
	unix.Umask(0o022)
	if err := errors.Join(os.Chmod(b.work, 0o755), os.Mkdir(b.work+"/mnt", 0o755), os.Mkdir(b.work+"/logs", 0o755)); err != nil {
		return err
	}
	for _, name := range b.settings.clients {
		c, err := newClient(ctx, name, b.work, b.settings)
		if err != nil {
			return err
		}
		b.clients = append(b.clients, c)
	}
	b.server, err = startApache(ctx, b.work+"/apache")
	return err
}

func (b *bench) close() {
	if b.server != nil {
		b.server.stop()
	}
	if b.settings.keep {
		fmt.Fprintln(os.Stderr, "logs are in", b.work+"/logs")
		return
	}
	_ = os.RemoveAll(b.work)
}

// measureRow lets the clients take turns, so that a slow spell of the machine hits them all.
func (b *bench) measureRow(ctx context.Context, r row) (result, error) {
	local := filepath.Join(b.work, "local")
	defer func() { _ = os.RemoveAll(local) }()
	if err := r.work.local.create(ctx, local); err != nil {
		return result{}, err
	}
	var current share
	defer func() { _ = os.RemoveAll(current.dir) }()
	renew := func() (err error) {
		if current.dir == "" || r.work.delivered != nil {
			_ = os.RemoveAll(current.dir)
			current, err = b.newShare(ctx, r)
		}
		return err
	}

	runs := map[string][]cell{}
	var limits []time.Duration
	for range b.settings.runs {
		for _, c := range b.clients {
			if err := renew(); err != nil {
				return result{}, err
			}
			measured := b.measureRun(ctx, r, c, place{server: current.dir + "/work", local: local}, current.url)
			if ctx.Err() != nil {
				return result{}, ctx.Err()
			}
			fmt.Fprintf(os.Stderr, "%-16s %-13s %s\n", r.id, c.name, measured.summary())
			runs[c.name] = append(runs[c.name], measured)
		}
		if r.limit.measure == nil {
			continue
		}
		if err := renew(); err != nil {
			return result{}, err
		}
		unix.Sync()
		limit, err := r.limit.measure(ctx, bare{share: current, link: r.link, local: local, certificate: b.server.certificate()})
		if err != nil {
			return result{}, fmt.Errorf("measure the limit: %w", err)
		}
		limits = append(limits, limit)
	}
	return summarise(r, runs, limits), nil
}

// newShare uses a new name each time, so that no lock or property of an earlier run applies.
func (b *bench) newShare(ctx context.Context, r row) (share, error) {
	b.shares++
	name := fmt.Sprint(r.id, "-", b.shares)
	s := share{dir: filepath.Join(b.server.dir, "data", name), url: b.server.urls[r.link] + "/" + name + "/"}
	// The data is one level down, because some clients list the top while they mount.
	if err := r.work.server.create(ctx, s.dir+"/work"); err != nil {
		return s, err
	}
	_, err := output(ctx, "", "chown", "-R", "www-data:", s.dir)
	return s, err
}

// measureRun gives the client a fresh mount and an empty cache.
func (b *bench) measureRun(ctx context.Context, r row, c client, p place, url string) cell {
	ctx, cancel := context.WithTimeout(ctx, b.settings.timeout)
	defer cancel()
	cache, err := os.MkdirTemp(b.work, "cache")
	if err != nil {
		return cell{err: err}
	}
	defer func() { _ = os.RemoveAll(cache) }()
	logs := filepath.Join(b.work, "logs", r.id+"-"+c.name)
	m := mountRequest{
		url: url, dir: b.work + "/mnt", cache: cache, log: logs + ".log",
		certificate: b.server.certificate(), writeback: r.writeback,
	}
	if c.name == davfsName && b.settings.knownServer {
		if err := acquaint(ctx, c, m); err != nil {
			return cell{err: err}
		}
	}
	daemon, err := c.mount(ctx, m)
	if err != nil {
		return cell{err: err}
	}
	// Only the daemon's death frees a program that waits on a hung mount.
	stopWatching := context.AfterFunc(ctx, func() { _ = unix.Kill(int(daemon), unix.SIGKILL) })
	defer func() {
		stopWatching()
		_ = unix.Unmount(m.dir, unix.MNT_DETACH)
		daemon.end()
	}()

	p.mount, p.davfs = m.dir+"/work", c.davfs
	var measured cell
	measured.time, measured.traffic, measured.err = b.timeWork(ctx, r.work, p, logs+".requests")
	if measured.err == nil && r.link == farHTTP2 && c.name == davfsName && !measured.traffic.http2 {
		measured.err = errors.New("it did not use HTTP/2")
	}
	measured.peak, measured.resident = daemon.memory("VmHWM"), daemon.memory("VmRSS")
	return measured
}

func (b *bench) timeWork(ctx context.Context, w workload, p place, requestLog string) (time.Duration, traffic, error) {
	// The first call waits for the daemon to answer the kernel.
	if _, err := os.Stat(filepath.Dir(p.mount)); err != nil {
		return 0, traffic{}, err
	}
	if w.before != nil {
		if err := w.before(ctx, p); err != nil {
			return 0, traffic{}, err
		}
	}
	unix.Sync()
	if _, err := b.server.takeLog(requestLog); err != nil {
		return 0, traffic{}, err
	}

	start := time.Now()
	answer, err := w.run(ctx, p)
	if err == nil && w.delivered != nil {
		err = w.delivered(ctx, p)
	}
	took := time.Since(start)

	if err == nil {
		err = w.check(ctx, p, answer)
	}
	requests, logErr := b.server.takeLog(requestLog)
	return took, requests, errors.Join(err, logErr)
}

// summarise takes the median time and the worst memory. One failed run fails the cell.
func summarise(r row, runs map[string][]cell, limits []time.Duration) result {
	summary := result{row: r, cells: map[string]cell{}}
	for name, cells := range runs {
		slices.SortFunc(cells, func(a, b cell) int { return cmp.Compare(a.time, b.time) })
		median := cells[len(cells)/2]
		for _, c := range cells {
			median.peak, median.resident = max(median.peak, c.peak), max(median.resident, c.resident)
			median.err = cmp.Or(median.err, c.err)
		}
		summary.cells[name] = median
	}
	if slices.Sort(limits); len(limits) > 0 {
		summary.limit = limits[len(limits)/2]
	}
	return summary
}

func (c cell) summary() string {
	if c.err != nil {
		return "failed: " + c.err.Error()
	}
	return fmt.Sprintf("%9s %8s  %s", seconds(c.time), mebibytes(c.peak), c.traffic)
}
