package vfs

import (
	"time"

	"github.com/davfs/davfs/cache"
	"github.com/davfs/davfs/internal/fs/journal"
	"github.com/davfs/davfs/locks"
)

// Event has subscribers, who are told in the order in which they came.
type Event[T Move | Removal | Subject | Ending | Growth | Lookup | Opening | Reading | listed | string] struct {
	subscribers []func(T)
}

// Subscribe must be called before the mount is used.
func (e *Event[T]) Subscribe(tell func(T)) { e.subscribers = append(e.subscribers, tell) }

func (e *Event[T]) publish(what T) {
	for _, tell := range e.subscribers {
		tell(what)
	}
}

// Events tell features what happens to names. All but Read are published under the tree's mutex, so
// a subscriber sees them in order, and must neither wait nor call FS.
type Events struct {
	// Made is a new name, and Moved a rename or its undoing, as soon as the mount shows them.
	Made  Event[Subject]
	Moved Event[Move]
	// Found is a rename within a folder that two listings show by the id, whoever has made it.
	Found Event[Move]
	// Removed is a removal that the server has made.
	Removed Event[Removal]
	// Submitted and Ended are a change going into the journal and coming out. Saved comes first for a save.
	Submitted Event[Subject]
	Saved     Event[Growth]
	Ended     Event[Ending]
	// Changed has a path at or below which this mount may have changed the server.
	Changed Event[string]

	// These are what programs do.
	Looked Event[Lookup]
	Opened Event[Opening]
	Read   Event[Reading]

	listed Event[listed]
}

// Subject is what an event is about. Its methods are good only during the event.
type Subject struct{ Node *Node }

// Path returns its path.
func (s Subject) Path() string { return s.Node.path() }

// Move is a rename.
type Move struct {
	From, To string
	Folder   bool
}

// Removal is a name that has gone.
type Removal struct {
	Path   string
	Folder bool
	// Reused means that this mount has made something else there since.
	Reused bool
	parent *Node
}

// Growth is by how much a save was to grow a file, and how it ended.
type Growth struct {
	Bytes int64
	Err   error
}

// Ending is the end of a change.
type Ending struct {
	Subject
	Result journal.Result
}

// Stored reports whether the node is on the server and still has its name.
func (e Ending) Stored() bool { return e.Node.isCurrent() && e.Node.onServer() }

// ShareLock returns another hold on the file's write lock, or nil.
func (e Ending) ShareLock() *locks.Hold {
	if e.Node.file == nil {
		return nil
	}
	return e.Node.file.hold.Share()
}

// Lookup is a look for a name in the subject.
type Lookup struct {
	Subject
	Name string
	// File and Folder say what the server is known to have there, if anything.
	File, Folder bool
	// MaxAge is how old an answer would do, and Waits means that the server is asked.
	MaxAge time.Duration
	Waits  bool
}

// Opening is the open of a folder, or the start of one of a file that the server has.
type Opening struct {
	Subject
	Size int64
	// Waited means that the folder had to be listed.
	Waited bool
}

// Reading is a read that is about to be made from the server's version. It is published without a mutex.
type Reading struct {
	Node           *Node
	Offset, Length int64
	Size           int64
	// Ahead is the descriptor's own, and fetches into Content.
	Ahead   *cache.ReadAhead
	Content *cache.Content
	Fetch   cache.Fetcher
}

// listed is a folder's new listing, with the one before it if there was one.
type listed struct {
	dir      *Node
	old, now *cache.Listing
}
