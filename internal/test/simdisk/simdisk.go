// Package simdisk is a disk.Disk that a test can fail, or cut the power of, at any step.
//
// It works on real files, so that they can be read as usual, and remembers what has not been flushed.
// Restart leaves of that whatever POSIX allows: any of the changes to names, and each sector and each
// length as it was at any moment. Files that were never touched through it are left alone.
package simdisk

import (
	"errors"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/davfs/davfs/internal/base/disk"
)

// Op is a kind of step, named as in an fs.PathError.
type Op string

// The kinds of step.
const (
	Create   Op = "open"
	Write    Op = "write"
	Truncate Op = "truncate"
	Flush    Op = "sync"
	Rename   Op = "rename"
	Remove   Op = "remove"
	Mkdir    Op = "mkdir"
)

// Fault is asked before each step. If it returns an error, so does the step: a write after storing
// half of its bytes, and the flush of a file after dropping what it was to flush, as Linux may.
type Fault func(op Op, name string) error

// Full is the Fault of a disk with 0 bytes free.
func Full(op Op, _ string) error {
	if op == Write || op == Mkdir {
		return syscall.ENOSPC
	}
	return nil
}

// Disk is one machine's disk. Its zero value is ready for use.
type Disk struct {
	fault atomic.Pointer[Fault]

	mu    sync.Mutex
	boots int
	off   bool
	// names is what programs see, and flushed what is sure to outlast a cut. A name that is gone has nil.
	names, flushed map[string]*inode
	unflushed      []naming
	temporaries    int
}

// naming gives a name to an inode, or takes it away, and frees another name in the same step.
type naming struct {
	name, frees string
	inode       *inode
}

func (n naming) applyTo(names map[string]*inode) {
	if names[n.name] = n.inode; n.frees != "" {
		names[n.frees] = nil
	}
}

// SetFault replaces the fault, which may be nil. It may call Cut.
func (d *Disk) SetFault(f Fault) { d.fault.Store(&f) }

// Cut takes the power away. Every step fails until Restart.
func (d *Disk) Cut() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.off = true
}

// Restart cuts the power, and boots with what chance has left of all that was not flushed, or with
// none of it if chance is nil. Whoever was using the disk must have stopped.
func (d *Disk) Restart(chance *rand.Rand) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	left := d.flushed
	odds := drawOdds(chance)
	for _, n := range d.unflushed {
		if odds.survives() {
			n.applyTo(left)
		}
	}
	var err error
	for _, name := range slices.Sorted(maps.Keys(left)) {
		err = errors.Join(err, restore(name, left[name], chance))
	}
	d.names, d.flushed, d.unflushed, d.off = nil, nil, nil, false
	d.boots++
	d.fault.Store(nil)
	return err
}

func restore(name string, node *inode, chance *rand.Rand) error {
	if node != nil && node.folder {
		return nil
	}
	if err := os.RemoveAll(name); err != nil || node == nil {
		return err
	}
	if err := os.WriteFile(name, node.afterCut(chance), 0o600); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil // its folder is lost
}

// step runs do with mu, unless the power is off. If a fault strikes, it runs failed instead, which may be nil.
func (d *Disk) step(op Op, name string, do func() error, failed func()) error {
	var err error
	if f := d.fault.Load(); f != nil && *f != nil {
		err = (*f)(op, name)
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	switch {
	case d.off:
		err = syscall.EIO
	case err == nil:
		return do()
	case failed != nil:
		failed()
	}
	return &fs.PathError{Op: string(op), Path: name, Err: err}
}

// find returns what has a name, or nil. What it meets for the first time counts as flushed.
func (d *Disk) find(name string) *inode {
	if node, known := d.names[name]; known {
		return node
	}
	if d.names == nil {
		d.names, d.flushed = map[string]*inode{}, map[string]*inode{}
	}
	var node *inode
	if data, err := os.ReadFile(name); !errors.Is(err, fs.ErrNotExist) { //nolint:gosec // the test's own files
		node = &inode{folder: err != nil, flushed: data, size: int64(len(data))}
	}
	d.names[name], d.flushed[name] = node, node
	return node
}

// rename makes a change of names with act, and remembers it.
func (d *Disk) rename(n naming, act func() error) error {
	d.find(n.name)
	if err := act(); err != nil {
		return err
	}
	n.applyTo(d.names)
	d.unflushed = append(d.unflushed, n)
	return nil
}

// Open implements disk.Disk.
func (d *Disk) Open(name string, flags int) (disk.File, error) { return d.open(name, flags) }

func (d *Disk) open(name string, flags int) (*file, error) {
	f := &file{disk: d, name: name}
	open := func() (err error) {
		f.File, err = disk.Local{}.Open(name, flags)
		return err
	}
	do := func() error {
		if f.inode = d.find(name); f.inode != nil {
			return open()
		}
		f.inode = &inode{}
		return d.rename(naming{name: name, inode: f.inode}, open)
	}
	if flags&os.O_CREATE != 0 {
		return f, d.step(Create, name, do, nil)
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	return f, do()
}

// Replacement implements disk.Disk.
func (d *Disk) Replacement(name string) (disk.Replacement, error) {
	d.mu.Lock()
	d.temporaries++
	temporary := filepath.Join(filepath.Dir(name), "."+filepath.Base(name)+strconv.Itoa(d.temporaries))
	d.mu.Unlock()
	f, err := d.open(temporary, os.O_CREATE|os.O_EXCL)
	if err != nil {
		return nil, err
	}
	return &replacement{file: f, target: name}, nil
}

// Mkdir implements disk.Disk.
func (d *Disk) Mkdir(name string) error {
	return d.step(Mkdir, name, func() error {
		return d.rename(naming{name: name, inode: &inode{folder: true}}, func() error { return os.Mkdir(name, 0o700) })
	}, nil)
}

// Remove implements disk.Disk.
func (d *Disk) Remove(name string) error {
	return d.step(Remove, name, func() error { return d.rename(naming{name: name}, func() error { return os.Remove(name) }) }, nil)
}

// Flush implements disk.Disk.
func (d *Disk) Flush(name string) error {
	if info, err := os.Stat(name); err != nil || !info.IsDir() {
		f, err := d.open(name, 0)
		if err != nil {
			return err
		}
		return errors.Join(f.Sync(), f.Close())
	}
	return d.step(Flush, name, func() error {
		d.unflushed = slices.DeleteFunc(d.unflushed, func(n naming) bool {
			inside := filepath.Dir(n.name) == name
			if inside {
				n.applyTo(d.flushed)
			}
			return inside
		})
		return nil
	}, nil)
}

// Boot implements disk.Disk.
func (d *Disk) Boot() string {
	d.mu.Lock()
	defer d.mu.Unlock()
	return "simulated-" + strconv.Itoa(d.boots)
}
