package journal

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/fs/davpath"
)

const (
	// gatherPause is the longest that the check of a save waits for others in its folder.
	gatherPause = 50 * time.Millisecond
	// namesPerLook is how many names a listing may have for each look that it saves. It is well below
	// what would cost the same, since the folder may have grown while the saves were queued.
	namesPerLook = 16
)

// sharedLook is one listing that stands in for a look at each of several files that were just sent.
type sharedLook struct {
	saves      int
	folderSize int
	// gathered is closed when no other save is expected, and done when members is set.
	gathered, done chan struct{}
	members        []davclient.Resource
}

// lookAtSave returns what the server has where a save of that size was just stored.
func (d *delivery) lookAtSave(ctx context.Context, size int64) (davclient.Resource, error) {
	dir, name := davpath.Split(d.e.Path)
	if look, first := d.joinLook(dir); look != nil {
		if first {
			d.takeLook(ctx, dir, look)
		}
		<-look.done
		i, found := slices.BinarySearchFunc(look.members, name, func(r davclient.Resource, name string) int {
			return strings.Compare(r.Name, name)
		})
		// A listing may hide a name or lag behind, so only good news is taken from it.
		if found && !look.members[i].Dir && !look.members[i].Placeholder && look.members[i].Size == size {
			return look.members[i], nil
		}
	}
	return d.client.Stat(ctx, d.e.Path)
}

// sharesLook reports whether e is a new, small file that nobody waits for, and has yet to be checked.
func (e *Entry) sharesLook() bool {
	return e.Op == Put && !e.urgent && !e.checking && e.Target.Version == nil && e.Blob.Size() <= readBackLimit &&
		e.FolderSize > 0 && e.FolderSize <= namesPerLook*maxRunning
}

// joinLook returns a look that has not been sent yet, or nil if the entry is to look for itself.
func (d *delivery) joinLook(dir string) (look *sharedLook, first bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if !d.e.sharesLook() {
		return nil, false
	}
	d.e.checking = true
	if look = d.looks[dir]; look == nil {
		look, first = &sharedLook{gathered: make(chan struct{}), done: make(chan struct{})}, true
		d.looks[dir] = look
	}
	if look.saves++; !first {
		d.sharing++
		d.dispatch()
	}
	look.folderSize = max(look.folderSize, d.e.FolderSize)
	for other := range d.running {
		if parent, _ := davpath.Split(other.Path); parent == dir && other.sharesLook() {
			return look, first
		}
	}
	delete(d.looks, dir)
	close(look.gathered)
	return look, first
}

// takeLook lists the folder if that is cheaper than a look at each file.
func (d *delivery) takeLook(ctx context.Context, dir string, look *sharedLook) {
	defer close(look.done)
	select {
	case <-look.gathered:
	case <-time.After(gatherPause):
	}
	d.mu.Lock()
	if d.looks[dir] == look {
		delete(d.looks, dir)
	}
	d.mu.Unlock()
	defer func() {
		d.mu.Lock()
		defer d.mu.Unlock()
		d.sharing -= look.saves - 1
	}()
	if look.saves < 2 || look.folderSize > namesPerLook*look.saves {
		return
	}
	// A listing that fails or drags is not waited out: each save then looks for itself.
	ctx, cancel := context.WithTimeout(ctx, longGap)
	defer cancel()
	if _, members, err := d.client.List(ctx, dir); err == nil {
		look.members = members
	}
}
