package changes

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/base/report"
	"github.com/davfs/davfs/internal/base/task"
	"github.com/davfs/davfs/internal/fs/vfs"
)

// Finder does nothing while nobody follows a path. Its lock comes after the mount's.
type Finder struct {
	ctx      context.Context //nolint:containedctx // its work outlives the calls that start it
	source   Source
	server   Server
	interval time.Duration
	tasks    *task.Group
	wake     chan struct{}

	// mu guards the rest, and every folder and Follower.
	mu        sync.Mutex
	followers map[*Follower]struct{}
	folders   map[string]*folder
	schedule
	evidence
}

// folder is a followed folder, or a follower's root whatever that is.
type folder struct {
	path          string
	self, members names
	// announced means that it was made while followed, so what is first found in it is news.
	announced bool
	exists    bool
	anchor    any
	err       error // of the last look

	// listed is when what we know was asked for, visited when its last turn was, and changed when that found something.
	listed, visited, changed time.Time
	// wanted calls for a listing no older, at once. hinted does so as the budget allows.
	wanted, hinted time.Time
	settling       *time.Timer

	outline outline
	reports reports
}

// New returns a Finder that looks about every interval. Its work runs in tasks, and ends with ctx.
func New(ctx context.Context, source Source, server Server, interval time.Duration, tasks *task.Group) *Finder {
	return &Finder{
		ctx: ctx, source: source, server: server, interval: interval, tasks: tasks, wake: make(chan struct{}, 1),
		followers: map[*Follower]struct{}{}, folders: map[string]*folder{},
		schedule: schedule{due: map[*folder]struct{}{}, busy: map[*folder]struct{}{}},
	}
}

// Touch says that the mount knows something new of a path, which takes no request to find.
func (f *Finder) Touch(path string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	parent, _ := davpath.Split(path)
	if d := f.folders[parent]; d != nil {
		f.want(d, time.Time{})
	}
	for follower := range f.followers {
		if davpath.Within(follower.root, path) {
			f.want(f.folders[follower.root], time.Time{})
		}
	}
}

// The rest of this file is called with mu.

func (f *Finder) parent(d *folder) *folder {
	if d.path == "" {
		return nil
	}
	path, _ := davpath.Split(d.path)
	return f.folders[path]
}

func (f *Finder) track(path string, announced bool) {
	d := f.folders[path]
	if d == nil {
		d = &folder{path: path, announced: announced}
		f.folders[path] = d
	}
	f.want(d, time.Now())
}

func (f *Finder) forget(d *folder) {
	delete(f.folders, d.path)
	delete(f.due, d)
}

func (f *Finder) anyFollower(match func(*Follower) bool) bool {
	for follower := range f.followers {
		if match(follower) {
			return true
		}
	}
	return false
}

// take compares a view with the picture, and tells the followers.
func (f *Finder) take(d *folder, view vfs.View) {
	baseline := d.listed.IsZero() && !d.announced
	var self []vfs.Member
	if view.Self != nil {
		self = append(self, *view.Self)
	}
	// A folder's members go before it does, and come after.
	isFolder := view.Self != nil && view.Self.Dir
	if !isFolder {
		f.takeMembers(d, nil, view.Time, baseline)
	}
	for _, diff := range d.self.update(self, view.Time, d.listed.IsZero()) {
		// Followers from further up hear of it from its parent.
		f.tell(d.path, diff, func(root string) bool { return root == d.path && !d.listed.IsZero() })
	}
	if isFolder {
		f.takeMembers(d, view.Members, view.Time, baseline)
	}
	d.listed, d.anchor, d.exists = latest(d.listed, view.Time), view.Anchor, view.Self != nil
	if d.settling == nil && len(d.self.ambiguous)+len(d.members.ambiguous) > 0 {
		d.settling = time.AfterFunc(Settling, func() {
			f.mu.Lock()
			defer f.mu.Unlock()
			d.settling = nil
			f.want(d, time.Now())
		})
	}
}

func (f *Finder) takeMembers(d *folder, members []vfs.Member, asOf time.Time, baseline bool) {
	for _, diff := range d.members.update(members, asOf, baseline) {
		path := davpath.Join(d.path, diff.name)
		if gone := f.folders[path]; gone != nil && diff.event == report.Removed {
			f.takeMembers(gone, nil, asOf, false)
			if f.anyFollower(func(each *Follower) bool { return each.root == path }) {
				f.want(gone, asOf)
			} else {
				f.forget(gone)
			}
		}
		if diff.Dir && diff.event == report.Created {
			f.track(path, !baseline)
		}
		if !baseline {
			d.changed = time.Now()
			f.tell(path, diff, func(root string) bool { return davpath.Within(d.path, root) })
		}
	}
}

func (f *Finder) tell(path string, diff difference, concerns func(root string) bool) {
	for follower := range f.followers {
		if concerns(follower.root) {
			follower.add(report.NameChange{Event: diff.event, Path: path, Dir: diff.Dir, Time: time.Now()})
		}
	}
}

// fail notes a look that says nothing of the folder's members. Only its parent can say that it is gone.
func (f *Finder) fail(d *folder, err error) {
	if parent := f.parent(d); parent != nil && d.err == nil && errors.Is(err, davclient.ErrNotFound) {
		f.want(parent, time.Now())
	}
	d.err = err
}

// below returns the folders at and below root.
func (f *Finder) below(root string) []*folder {
	return slices.DeleteFunc(slices.Collect(maps.Values(f.folders)), func(d *folder) bool { return !davpath.Within(d.path, root) })
}

func latest(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}

// signal wakes the one who waits on a channel with room for one, now or when it next does.
func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
