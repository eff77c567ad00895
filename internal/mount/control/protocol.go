// Package control lets commands talk to a running mount.
//
// The daemon listens on an abstract Unix socket that is named after the mount's device number. It
// leaves nothing behind after a crash and is found without touching the mount, which may be hung.
// Such a socket has no permissions, so each end checks who the other is.
//
// A connection carries one call: the daemon's greeting, a request, any number of progress replies
// and a last reply. They are encoded with gob, which keeps file names that are not UTF-8 intact.
package control

import (
	"errors"

	"github.com/davfs/davfs/internal/base/report"
	"github.com/davfs/davfs/internal/mount/quota"
)

// protocolVersion changes when a command could misunderstand a daemon from before an upgrade.
const protocolVersion = 1

type greeting struct {
	Version int
	Refused bool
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

	Overwrite, Shared, Force, Recursive, FreshQuota, Progress bool

	Remount Remount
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
}

// Status is all that davfs status shows. The JSON names are public: scripts read them.
type Status struct {
	Dir string `json:"dir"`
	URL string `json:"url"`
	PID int    `json:"pid"`
	report.Status
	Quota    quota.Reading `json:"quota"`
	Warnings []string      `json:"warnings"`
}

// Kept is the content of a mount that is on local disk only.
type Kept struct {
	// Identity is the URL with the user name.
	Identity, StateDir string
	Files              []report.Kept
}

// Why a mount cannot be reached.
var (
	ErrNotMounted = errors.New("not in a davfs mount")
	ErrNoDaemon   = errors.New("the mount's davfs process is gone; mount it again to deliver what it left")
	ErrRefused    = errors.New("permission denied: only the user who mounted it and root may control this mount, and the user named by its uid")
)
