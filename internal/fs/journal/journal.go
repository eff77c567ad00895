// Package journal holds every change that the server has not confirmed, and delivers it.
//
// An Entry is stored when it is submitted, and runs once the earlier entries for related names have
// ended. Each request is conditional, and one whose outcome is in doubt is resolved by looking at the
// server, so the same code serves a first try, a retry and a replay after a crash. Content that
// cannot be delivered is kept until the user retries or discards it.
package journal

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/base/disk"
	"github.com/davfs/davfs/internal/base/logfile"
	"github.com/davfs/davfs/internal/base/report"
	background "github.com/davfs/davfs/internal/base/task"
	"github.com/davfs/davfs/internal/dav/verify"
	"github.com/davfs/davfs/internal/fs/spool"
	"github.com/davfs/davfs/internal/fs/upload"
	"github.com/davfs/davfs/locks"
)

// ErrInUse means that another process has the state folder.
var ErrInUse = errors.New("another davfs process is using this state folder")

// Journal is one mount's state folder.
type Journal struct {
	dir      string
	logger   *slog.Logger
	guard    *os.File // locked for as long as the journal is open
	header   header
	blobs    spool.Dir
	lastID   atomic.Uint64
	lastFile atomic.Uint64
	ctx      context.Context //nolint:containedctx // deliveries outlive the calls that ask for them
	cancel   context.CancelFunc
	tasks    background.Group
	link     Link
	learned  learned
	uploads  *upload.Table // set by Start
	disk     disk.Disk
	log      logfile.Log[transaction] // appended to with mu
	flushing sync.Mutex               // lets one flush run at a time; it is taken before mu

	// mu guards the rest, and every Entry. Only a blob's and the log's mutexes may be taken under it.
	mu        sync.Mutex
	entries   map[uint64]*Entry // drafts, queued and kept
	keptTotal report.Backlog
	heldLocks map[davpath.Bytes]lockRecord
	queue
	durability
	outage     outage
	conflicts  []report.Conflict
	failures   []report.Failure
	unreported []unreported
}

// Link is what delivery needs.
type Link struct {
	Client *davclient.Client
	Locks  *locks.Table
	// MaxBacklog is the number of queued bytes beyond which Admit waits.
	MaxBacklog int64
	OnPanic    background.OnPanic
	// OnOutcome, if set, is told of each entry that ends, before its owner and without the journal's lock.
	OnOutcome func(Outcome)
}

// Open takes the state folder, creating it if need be. A folder that belongs to another identity is
// refused, unless identity is empty. Nothing is delivered until Start.
func Open(dir, identity string, logger *slog.Logger) (*Journal, error) {
	return OpenOn(disk.Local{}, dir, identity, logger)
}

// OpenOn is Open with a disk of the caller's choice.
func OpenOn(d disk.Disk, dir, identity string, logger *slog.Logger) (*Journal, error) {
	j := newJournal(d, dir, cmp.Or(logger, slog.Default()))
	if err := j.claim(); err != nil {
		return nil, fmt.Errorf("state folder %s: %w", dir, err)
	}
	if err := j.load(identity); err != nil {
		return nil, errors.Join(fmt.Errorf("state folder %s: %w", dir, err), j.guard.Close())
	}
	return j, nil
}

func newJournal(d disk.Disk, dir string, logger *slog.Logger) *Journal {
	j := &Journal{dir: dir, logger: logger, disk: d, entries: map[uint64]*Entry{}, queue: queue{
		order: order{index: map[indexKey][]*Entry{}}, inFlight: map[*Entry]struct{}{}, looks: map[string]*sharedLook{}, changed: make(chan struct{}),
	}}
	j.blobs = spool.Dir{Path: filepath.Join(dir, contentDir), Disk: d, Removing: j.dropDraft}
	j.log.Path, j.log.Disk, j.unflushed = filepath.Join(dir, logName), d, map[*Entry]struct{}{}
	j.ctx, j.cancel = context.WithCancel(context.Background())
	return j
}

func (j *Journal) locked(do func()) {
	j.mu.Lock()
	defer j.mu.Unlock()
	do()
}

func (j *Journal) claim() error {
	if err := disk.MakeFolder(j.disk, j.blobs.Path); err != nil {
		return err
	}
	guard, err := os.Open(j.dir)
	if err != nil {
		return err
	}
	var info unix.Stat_t
	err = unix.Fstat(int(guard.Fd()), &info)
	if err == nil && int(info.Uid) != os.Geteuid() {
		err = fmt.Errorf("it belongs to user %d; use a cache_dir of your own", info.Uid)
	}
	if err == nil {
		err = guard.Chmod(0o700)
	}
	if err == nil {
		err = unix.Flock(int(guard.Fd()), unix.LOCK_EX|unix.LOCK_NB)
	}
	if err != nil {
		_ = guard.Close()
		if errors.Is(err, unix.EWOULDBLOCK) {
			return ErrInUse
		}
		return err
	}
	j.guard = guard
	return nil
}

// Exists reports whether a folder has been opened as a state folder before.
func Exists(dir string) bool {
	_, err := os.Stat(filepath.Join(dir, logName))
	return err == nil
}

// Identity is the URL and user that the state belongs to.
func (j *Journal) Identity() string { return string(j.header.Identity) }

// Instance is a random name that this state folder keeps for good.
func (j *Journal) Instance() string { return j.header.Instance }

// NewFile returns an id for Change.File that has not been used.
func (j *Journal) NewFile() uint64 { return j.lastFile.Add(1) }

// RecordLock stores the locks that a crash would leave behind. It fits locks.Options.Record.
func (j *Journal) RecordLock(lock davclient.Lock, held bool) {
	r := lockRecord{Path: davpath.Bytes(lock.Path), Token: lock.Token, Shared: lock.Shared, Deep: lock.Deep}
	j.mu.Lock()
	defer j.mu.Unlock()
	if held {
		j.heldLocks[r.Path] = r
		j.note(transaction{Locked: []lockRecord{r}})
	} else if _, known := j.heldLocks[r.Path]; known {
		delete(j.heldLocks, r.Path)
		j.note(transaction{Unlocked: []lockRecord{{Path: r.Path}}})
	}
}

// Start begins delivery. The locks that an earlier process left are used for its entries, then released.
func (j *Journal) Start(link Link) {
	j.tasks.Wait() // for what Submit may have started
	j.tasks.OnPanic = link.OnPanic
	j.tasks.Go(j.flushLoop)
	j.startUploads(link)
	users := map[lockRecord][]*Entry{}
	j.locked(func() {
		for _, r := range j.heldLocks {
			users[r] = j.all(around(string(r.Path), true)...)
		}
	})
	for r, entries := range users {
		hold := link.Locks.Resume(davclient.Lock{Path: string(r.Path), Token: r.Token, Shared: r.Shared, Deep: r.Deep})
		j.tasks.Go(func() {
			defer hold.Release()
			_ = j.until(j.ctx, allOver(entries))
		})
	}
	j.locked(func() {
		j.link, j.learned.checker = link, verify.New(link.Client, j.logger)
		j.dispatch()
	})
}

// Stop ends delivery. What is still queued stays stored.
func (j *Journal) Stop() {
	j.locked(j.cancel)
	j.tasks.Wait()
	if j.uploads != nil {
		j.uploads.Stop()
	}
}

// Close stops delivery, puts everything on disk and gives up the state folder.
func (j *Journal) Close() error {
	j.Stop()
	err := j.Flush()
	return errors.Join(err, j.log.Close(), j.guard.Close())
}
