package report

import "time"

// Event is what has happened to a name.
type Event string

// The events. A rename is a removal and a creation.
const (
	Created Event = "created"
	Changed Event = "changed"
	Removed Event = "removed"
)

// NameChange is one line of davfs watch.
type NameChange struct {
	Event Event  `json:"event"`
	Path  string `json:"path"`
	Dir   bool   `json:"folder"`
	// Time is when the change was found.
	Time time.Time `json:"time"`
}

// Pin is a file or folder that is kept on the local disk.
type Pin struct {
	Path  string `json:"path"`
	Files int    `json:"files"`
	Size  int64  `json:"size"`
	// LocalBytes is how much of Size is here, at the newest version known.
	LocalBytes int64 `json:"local_bytes"`
	// LastCurrent is when all of it was last known to be as on the server. It is zero if it never
	// was, or if that copy has been lost.
	LastCurrent time.Time `json:"last_current,omitzero"`
	// Error is why it cannot be brought up to date.
	Error string `json:"error,omitempty"`
}
