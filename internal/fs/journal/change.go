package journal

import (
	"errors"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/dav/verify"
	"github.com/davfs/davfs/internal/fs/meta"
	"github.com/davfs/davfs/internal/fs/owners"
	"github.com/davfs/davfs/internal/fs/spool"
)

// Op is a kind of change. The values are stored.
type Op string

// The kinds of change.
const (
	Put    Op = "put"
	Props  Op = "props"
	Mkdir  Op = "mkdir"
	Remove Op = "remove"
	Move   Op = "move"
	Copy   Op = "copy"
)

// Errors that a delivery can end in, besides davclient's.
var (
	// ErrConflict means that someone else changed what the entry was based on.
	ErrConflict = errors.New("changed on the server in the meantime")
	// ErrStoredBeside marks an ErrConflict that has ended in a conflict copy.
	ErrStoredBeside = errors.New("ours is stored as")
	// ErrNotEmpty means that a folder to be removed or replaced has members.
	ErrNotEmpty = davclient.ErrNotEmpty
	// ErrShortStore means that the server reported success but holds only part of the content.
	ErrShortStore = verify.ErrShortStore
	// ErrIncomplete means that content lacks a write that failed.
	ErrIncomplete = errors.New("a write to it failed, so it is incomplete")
	// ErrClosed means that the journal was closed first.
	ErrClosed = errors.New("the mount is shutting down")
)

// Ref is the state of a file that an entry builds on. When an earlier entry for the same
// file is delivered, the journal moves Version forward.
type Ref struct {
	File uint64
	// Version is nil if the file is not on the server.
	Version *davclient.Resource
	// Placeholder means that Version is only the empty file that our own lock made.
	Placeholder bool
}

// Change is what a caller asks for. The journal never alters it.
type Change struct {
	Op Op
	// File identifies, from NewFile, the file or folder that is at Path afterwards.
	File uint64
	Path string
	Dir  bool
	// Target is what is at Path beforehand.
	Target Ref
	// From and Source say what a Move or Copy takes.
	From   string
	Source Ref
	// Blob is a Put's content.
	Blob *spool.Blob
	Meta meta.Change
	// Owner is whose that content is on this machine. Its name may be another's by the time it is kept.
	Owner owners.Record
	// Member is the user who made the change, unless that is root or the mount's uid.
	Member uint32
	// FolderSize is about how many names the folder of a Put has, or 0 if that is not known.
	FolderSize int
	// Exclusive fails with davclient.ErrExists if Path is taken, and keeps nothing.
	Exclusive bool
	// Reserves marks an Exclusive Put of nothing, which only holds the name for a save to come.
	Reserves bool
	// Offline means that it was made while the server was away, when no lock could be had and no folder
	// checked. So someone else's lock counts as a conflict, and folders that have gone are made again.
	Offline bool
	// Recursive lets Remove take a folder that has members.
	Recursive bool
	// Awaited means that a caller waits for the result, so delivery starts at once. Unless it carries
	// content, such an entry is not stored, and is given up if the server stays away.
	Awaited bool
	// Impatient gives an Awaited change up as soon as the server is away.
	Impatient bool
	// Prompt starts delivery at once although nobody waits.
	Prompt bool
	// Refusal, if set, is an ErrIncomplete. The Put then keeps its content without asking the server,
	// and takes the place of nothing complete.
	Refusal error
	// Group, if set, answers for the change.
	Group *Group
	// Interim is told of the server's progress reports.
	Interim func(statusURI string)
	// Done is called once, without the journal's lock, before later entries for the file start and
	// before Wait returns. It is not called for an entry that is still queued at Stop.
	Done func(Result)
}

// Result is how an entry ended. Entries that were merged get the result of the one that absorbed them.
type Result struct {
	Err error
	// File is the file that the rest is about.
	File uint64
	// Resource is the file's new state on the server, if it has one and it is known to be our doing.
	Resource *davclient.Resource
	// Blob is the content that was sent or kept, and Exact means that Resource holds just that.
	Blob  *spool.Blob
	Exact bool
	// Altered means that a renamed file has arrived with other content than the caller knew.
	Altered bool
	// Unreplaced is the other file that a failed save was to replace, and that its next try must.
	Unreplaced *davclient.Resource
	// ConflictName is the name under which the file now is, since someone else's version has its own.
	ConflictName string
	// Withdrawn means that the empty file that our lock had made is gone again.
	Withdrawn bool
	// Reclaimed means that a name is reserved by the document that was renamed away from it, and not by an empty file.
	Reclaimed bool
	// Existed means that a folder that was to be made is someone else's, and serves as it is.
	Existed bool
	// Unstored means that the server had no place for the mode or time.
	Unstored bool
}
