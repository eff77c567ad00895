// Package locks keeps a mount's WebDAV write locks: it shares each among those who need it,
// refreshes it, takes it again if it is lost, and releases it when the last holder is done.
package locks

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/davpath"
)

// Options configures a Table.
type Options struct {
	// Owner is sent with each lock. It must be this table's alone: a lock that shows it is taken over.
	Owner string
	// Timeout is the lifetime asked for. The server's answer decides when to refresh.
	Timeout time.Duration
	// Record, if set, is told of each lock before it is asked for (with no token), once it is held,
	// and with held false once it is gone, so that Resume can pick it up after a crash.
	Record func(lock davclient.Lock, held bool)
	Logger *slog.Logger
}

// Table is the set of locks that one mount holds, by their path on the server.
type Table struct {
	client   *davclient.Client
	opts     Options
	ctx      context.Context //nolint:containedctx // the lifetime of refreshes and releases
	cancel   context.CancelFunc
	tasks    sync.WaitGroup
	warnOnce sync.Once

	// mu guards the rest and every entry. It is not held during a request.
	mu       sync.Mutex
	entries  map[string]*entry
	unusable bool
	// refreshesFromStart means that refreshes have seemed to add nothing to a lock's time.
	refreshesFromStart bool
}

// entry is the lock on one path. Its token is empty while the server holds nothing for it.
type entry struct {
	// turn is held for a request about the lock. Turns of several entries are taken in path order.
	turn  chan struct{}
	lock  davclient.Lock
	dir   bool
	holds int
	// taken is when the server granted the present token, and renewed when it last confirmed it.
	taken, renewed time.Time
	timer          *time.Timer
	// uncertain means that a LOCK went unanswered, so the server may hold a lock for us.
	uncertain bool
	// failedReleases counts the times that the server has failed to release the present token.
	failedReleases int
}

// NewTable makes an empty table.
func NewTable(client *davclient.Client, opts Options) *Table {
	if opts.Record == nil {
		opts.Record = func(davclient.Lock, bool) {}
	}
	if opts.Logger == nil {
		opts.Logger = slog.Default()
	}
	ctx, cancel := context.WithCancel(context.Background())
	return &Table{client: client, opts: opts, ctx: ctx, cancel: cancel, entries: map[string]*entry{}}
}

// Covering returns the locks whose tokens a change to path must present.
func (t *Table) Covering(path string) []davclient.Lock {
	t.mu.Lock()
	defer t.mu.Unlock()
	var held []davclient.Lock
	for _, e := range t.covering(path) {
		if e.lock.Token != "" {
			held = append(held, e.lock)
		}
	}
	return held
}

func (t *Table) covering(path string) []*entry {
	var found []*entry
	if e := t.entries[path]; e != nil {
		found = append(found, e)
	}
	for dir := range davpath.Ancestors(path) {
		if e := t.entries[dir]; e != nil && e.lock.Deep {
			found = append(found, e)
		}
	}
	return found
}

// Held returns the locks in use, each with the time that it has left as its Timeout.
func (t *Table) Held() []davclient.Lock {
	t.mu.Lock()
	defer t.mu.Unlock()
	var held []davclient.Lock
	for _, e := range t.entries {
		if lock := e.lock; lock.Token != "" {
			if lock.Timeout > 0 {
				lock.Timeout = max(time.Second, lock.Timeout-time.Since(e.renewed))
			}
			held = append(held, lock)
		}
	}
	return held
}

// Close releases every lock, for as long as ctx allows. The rest stay recorded.
func (t *Table) Close(ctx context.Context) {
	defer context.AfterFunc(ctx, t.cancel)()
	t.mu.Lock()
	var releases sync.WaitGroup
	for _, e := range t.entries {
		e.holds = 0
		releases.Go(func() { t.releaseIfIdle(e) })
	}
	t.mu.Unlock()
	releases.Wait()

	t.mu.Lock()
	t.cancel()
	for _, e := range t.entries {
		e.stopTimer()
	}
	t.mu.Unlock()
	t.tasks.Wait()
}

// background runs task unless the table is closed. It is called with mu.
func (t *Table) background(task func()) {
	if t.ctx.Err() == nil {
		t.tasks.Go(task)
	}
}

// entryFor is called with mu.
func (t *Table) entryFor(want davclient.Lock, dir bool) *entry {
	e := t.entries[want.Path]
	if e == nil {
		e = &entry{turn: make(chan struct{}, 1), lock: want, dir: dir}
		t.entries[want.Path] = e
	}
	return e
}

// view returns the entry's lock, and whether anyone still needs it.
func (t *Table) view(e *entry) (lock davclient.Lock, needed bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return e.lock, e.holds > 0 && t.entries[e.lock.Path] == e
}

// drop takes the entry out of the table. It is called with mu.
func (t *Table) drop(e *entry) {
	if t.entries[e.lock.Path] == e {
		delete(t.entries, e.lock.Path)
	}
}

func (e *entry) take(ctx context.Context) error {
	select {
	case e.turn <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (e *entry) tryTake() bool {
	select {
	case e.turn <- struct{}{}:
		return true
	default:
		return false
	}
}

func (e *entry) yield() { <-e.turn }

func (e *entry) stopTimer() {
	if e.timer != nil {
		e.timer.Stop()
	}
}
