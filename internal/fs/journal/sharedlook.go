package journal

import (
	"context"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/dav/verify"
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

// sharedListing returns a listing of dir, sorted by name, made after the save that the run has just
// sent. It is nil if the run had better look for itself.
func (r *run) sharedListing(ctx context.Context, dir string) []davclient.Resource {
	look, first := r.journal.joinLook(r.entry, dir)
	if look == nil {
		return nil
	}
	if first {
		r.journal.takeLook(ctx, dir, look)
	}
	<-look.done
	return look.members
}

// sharesLook reports whether e is a new, small file that nobody waits for, and has yet to be checked.
func (e *Entry) sharesLook() bool {
	return e.op == Put && !e.urgent && e.phase == running && e.target.Version == nil && e.blob.Size() <= verify.ReadBackLimit &&
		e.folderSize > 0 && e.folderSize <= namesPerLook*maxRunning
}

// joinLook returns a look that has not been sent yet, or nil if the entry is to look for itself.
func (j *Journal) joinLook(e *Entry, dir string) (look *sharedLook, first bool) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if !e.sharesLook() {
		return nil, false
	}
	j.enter(e, checking)
	look = j.looks[dir]
	if look == nil {
		look, first = &sharedLook{gathered: make(chan struct{}), done: make(chan struct{})}, true
		j.looks[dir] = look
	}
	look.saves++
	if !first {
		j.sharing++
		j.dispatch()
	}
	look.folderSize = max(look.folderSize, e.folderSize)
	for other := range j.inFlight {
		if parent, _ := davpath.Split(other.path); parent == dir && other.sharesLook() {
			return look, first
		}
	}
	delete(j.looks, dir)
	close(look.gathered)
	return look, first
}

// takeLook lists the folder if that is cheaper than a look at each file.
func (j *Journal) takeLook(ctx context.Context, dir string, look *sharedLook) {
	defer close(look.done)
	select {
	case <-look.gathered:
	case <-time.After(gatherPause):
	}
	j.locked(func() {
		if j.looks[dir] == look {
			delete(j.looks, dir)
		}
	})
	defer j.locked(func() { j.sharing -= look.saves - 1 })
	if look.saves < 2 || look.folderSize > namesPerLook*look.saves {
		return
	}
	// A listing that fails or drags is not waited out: each save then looks for itself.
	ctx, cancel := context.WithTimeout(ctx, verify.LongGap)
	defer cancel()
	if _, members, err := j.link.Client.List(ctx, dir); err == nil {
		look.members = members
	}
}
