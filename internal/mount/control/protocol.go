// Package control lets commands talk to a running mount.
//
// The daemon listens on an abstract Unix socket that is named after the mount's device number. It
// leaves nothing behind after a crash and is found without touching the mount, which may be hung.
// Such a socket has no permissions, so each end checks who the other is. A caller in another network
// namespace goes through the mount itself, and one that cannot see the mount through a socket
// beside the state folder.
//
// A connection carries one call: the daemon's greeting, a request, any number of progress replies
// and a last reply. They are encoded with gob, which keeps file names that are not UTF-8 intact.
package control

import (
	"errors"
	"time"

	"github.com/davfs/davfs/internal/base/report"
	"github.com/davfs/davfs/internal/fs/conflicts"
	"github.com/davfs/davfs/internal/mount/quota"
	"github.com/davfs/davfs/internal/mount/traffic"
)

// protocolVersion changes when a command could misunderstand a daemon from before an upgrade.
const protocolVersion = 1

type greeting struct {
	Version int
	Refused bool

	// The rest is for those who are not refused. Name is that of the daemon's abstract socket.
	Name, Dir, PIDNamespace string
	PID                     int
}

type operation string

const (
	opStatus  operation = "status"
	opSync    operation = "sync"
	opBatch   operation = "batch"
	opCopy    operation = "copy"
	opRemove  operation = "remove"
	opLocks   operation = "locks"
	opLock    operation = "lock"
	opHold    operation = "hold"
	opUnlock  operation = "unlock"
	opQuota   operation = "quota"
	opOptions operation = "options"
	opKept    operation = "kept"
	opExport  operation = "export"
	opRetry   operation = "retry"
	opDiscard operation = "discard"
	opPin     operation = "pin"
	opUnpin   operation = "unpin"
	opPins    operation = "pins"
	opWatch   operation = "watch"
)

type request struct {
	Op       operation
	Path, To string
	ID       uint64
	// process and user are the caller, as the kernel tells it. They are not sent.
	process, user uint32
	// member is user, unless she is root, the mount's uid, or made the mount.
	member uint32

	Overwrite, Shared, Force, Recursive, FreshQuota, Progress bool

	Remount  Remount
	Keep     conflicts.Keep
	Versions conflicts.Versions
}

type reply struct {
	Last bool
	Err  *Error

	Status    Status
	StatusURI string
	Locks     []report.Lock
	Readings  []quota.Reading
	Kept      Kept
	Options   []string
	Data      []byte
	Pinning   PinProgress
	Pins      []report.Pin
	Changes   []report.NameChange
	Remounted Remounted
	Conflicts []report.OpenConflict
	Versions  conflicts.Versions
}

// Status is all that davfs status shows. The JSON names are public: scripts read them.
type Status struct {
	Dir string `json:"dir"`
	URL string `json:"url"`
	PID int    `json:"pid"`
	// OutOfSight means that it is not mounted here, and serves a container or programs that still have it.
	OutOfSight bool `json:"out_of_sight,omitempty"`
	report.Status
	Quota    quota.Reading `json:"quota"`
	Warnings []string      `json:"warnings"`
	Health   Health        `json:"-"`
}

// Health is what only davfs status --check and --metrics use.
type Health struct {
	Traffic traffic.Counts
	// OldestChange is when the oldest change of the backlog was made.
	OldestChange time.Time
	// Refusals counts the changes other than saves that were refused since the last sync.
	Refusals int
	// KeptElsewhere counts the files that other mount points of the URL and user have kept.
	KeptElsewhere int
}

// Kept is the content of a mount that is on local disk only.
type Kept struct {
	// Identity is the URL with the user name.
	Identity, StateDir string
	Files              []report.Kept
}

var errEnding = errors.New("the mount is ending")

// Why a mount cannot be reached.
var (
	ErrNotMounted = errors.New("not in a davfs mount")
	ErrNoDaemon   = errors.New("the mount's davfs process is gone; mount it again to deliver what it left")
	ErrRefused    = errors.New("permission denied: only the user who mounted it and root may control this mount, and those who may enter it")
)
