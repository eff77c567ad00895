// Package listingdb keeps folder listings on disk, for when the server is away. It is a cache: what
// it cannot read it discards, and it reports no failure but to the log.
//
// A change is only queued by the call that makes it, so callers may hold their locks.
package listingdb

import (
	"errors"
	"log/slog"
	"os"
	"sync"
	"syscall"
	"time"

	"github.com/davfs/davfs/cache"
	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/task"
)

const (
	// commitPause lets changes gather, since each commit flushes the disk twice.
	commitPause = 100 * time.Millisecond
	// fullDiskPause is the time between tries at a full disk.
	fullDiskPause = 5 * time.Second
	// maxQueued bounds the names that wait in memory for a slow disk.
	maxQueued = 300_000
	// fileSlack allows for the steps in which the file grows.
	fileSlack = 4 << 20
)

// Options configure a DB.
type Options struct {
	File string
	// Identity is the URL and user. A file that was written for another is discarded.
	Identity string
	// Limit bounds the bytes of the listings that are not kept; see Keep.
	Limit int64
	// OnUse is told how many of those there are now.
	OnUse   func(bytes int64)
	Logger  *slog.Logger
	OnPanic task.OnPanic
}

// DB holds listings by the folder's path.
type DB struct {
	opts   Options
	wake   chan struct{}
	closed chan struct{}
	writer task.Group

	// io guards file. It is taken before mu.
	io   sync.Mutex
	file file

	mu     sync.Mutex // guards the rest
	queue  []change
	queued int // names in the queue
	kept   *keptSet
}

type change struct {
	apply func(*batch) error
	names int
}

// Open returns at once. The file is opened, or made, when it is first needed.
func Open(opts Options) *DB {
	db := &DB{
		opts: opts, wake: make(chan struct{}, 1), closed: make(chan struct{}), writer: task.Group{OnPanic: opts.OnPanic},
		file: file{name: opts.File, identity: opts.Identity, logger: opts.Logger}, kept: newKeptSet(nil),
	}
	db.writer.Go(db.write)
	return db
}

// Put replaces all that is known of a folder's members. One that has not changed is not written again.
func (db *DB) Put(folder string, listing *cache.Listing) {
	db.offer(folder, change{func(b *batch) error { return b.put(folder, listing) }, 1 + len(listing.Members)})
}

// Set records what one name in a folder is now, or with nil that it is gone.
func (db *DB) Set(folder, name string, res *davclient.Resource) {
	var value []byte
	if res != nil {
		value = appendResource(nil, res)
	}
	db.offer(folder, change{func(b *batch) error { return b.set(folder, name, value) }, 1})
}

// Move follows the rename of a folder. What is kept moves with it.
func (db *DB) Move(from, to string) {
	db.mu.Lock()
	defer db.mu.Unlock()
	db.kept = db.kept.moved(from, to)
	db.add(change{func(b *batch) error { return b.move(from, to) }, 1})
}

// Remove forgets a folder and all below it.
func (db *DB) Remove(folder string) {
	db.mu.Lock()
	defer db.mu.Unlock()
	db.add(change{func(b *batch) error { return b.removeTree(folder) }, 1})
}

// Keep names the paths whose listings are never evicted and do not count against the limit: those at
// and below each, and those that lead to it. It replaces the last call's paths. Nothing is evicted
// before the first change, so a mount calls it before that.
func (db *DB) Keep(paths []string) {
	db.mu.Lock()
	defer db.mu.Unlock()
	db.kept = newKeptSet(paths)
	db.add(change{func(*batch) error { return nil }, 1})
}

// offer queues a change unless the disk is too far behind. What is stored then stays as it was.
func (db *DB) offer(folder string, c change) {
	db.mu.Lock()
	defer db.mu.Unlock()
	if db.queued < maxQueued || db.kept.has(folder) {
		db.add(c)
	}
}

// add is called with mu.
func (db *DB) add(c change) {
	db.queue, db.queued = append(db.queue, c), db.queued+c.names
	db.signal()
}

func (db *DB) signal() {
	select {
	case db.wake <- struct{}{}:
	default:
	}
}

// Get returns what is known of a folder's members. Unless whole is set, there may be others.
// It waits for the disk.
func (db *DB) Get(folder string) (members []davclient.Resource, whole bool) {
	db.io.Lock()
	defer db.io.Unlock()
	_ = db.commit() // on a full disk, what is there is still of use
	if db.file.read(func(b *batch) (err error) { members, whole, err = b.get(folder); return err }) != nil {
		return nil, false
	}
	return members, whole
}

// Flush returns once the changes so far are on the disk, or with the reason why they are not.
func (db *DB) Flush() error {
	db.io.Lock()
	defer db.io.Unlock()
	return db.commit()
}

// Shed makes room on a full disk, and reports whether it did. The file cannot shrink, so it goes
// whole, and only if nothing in it is kept.
func (db *DB) Shed() bool {
	db.io.Lock()
	defer db.io.Unlock()
	db.mu.Lock()
	precious := len(db.kept.roots) > 0
	db.mu.Unlock()
	return !precious && db.file.discard()
}

func (db *DB) write() {
	for {
		select {
		case <-db.wake:
		case <-db.closed:
			return
		}
		pause := commitPause
		if diskFull(db.Flush()) {
			pause = fullDiskPause
		}
		select {
		case <-time.After(pause):
		case <-db.closed:
			return
		}
	}
}

// commit writes the queue in one transaction. If the disk is full, it stays queued. It is called with io.
func (db *DB) commit() error {
	db.mu.Lock()
	changes, kept := db.queue, db.kept
	db.mu.Unlock()
	if len(changes) == 0 {
		return nil
	}
	// The file cannot shrink, as it must after the limit is lowered or much is no longer kept.
	if info, err := os.Stat(db.opts.File); err == nil && len(kept.roots) == 0 && info.Size() > 2*db.opts.Limit+fileSlack {
		db.file.discard()
	}
	err := db.file.update(kept, func(b *batch) error {
		for _, c := range changes {
			if err := c.apply(b); err != nil {
				return err
			}
		}
		return b.evict(db.opts.Limit)
	})
	db.opts.OnUse(db.file.used)
	if diskFull(err) {
		db.signal()
		return err
	}
	db.mu.Lock()
	defer db.mu.Unlock()
	db.queue = append([]change(nil), db.queue[len(changes):]...)
	for _, c := range changes {
		db.queued -= c.names
	}
	return err
}

func diskFull(err error) bool {
	return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT)
}

// Close writes what is queued. Later calls find and store nothing.
func (db *DB) Close() {
	close(db.closed)
	db.writer.Wait()
	db.io.Lock()
	defer db.io.Unlock()
	_ = db.commit() // it is in the log
	db.file.close()
	db.file.ended = true
}
