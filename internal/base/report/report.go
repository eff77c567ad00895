// Package report holds what a mount tells about itself. The JSON names are public: scripts read them.
package report

import "time"

// Status is a mount's present state.
type Status struct {
	Connected bool `json:"connected"`
	// ConnectionError is why the server is away.
	ConnectionError string `json:"connection_error,omitempty"`
	// AwaySince is when that began.
	AwaySince time.Time `json:"away_since,omitzero"`
	// LoginRejected means that the server is there, and refuses the credentials.
	LoginRejected bool `json:"login_rejected,omitempty"`
	// Waiting are the oldest changes of the backlog.
	Waiting    []Change   `json:"waiting,omitempty"`
	Writeback  bool       `json:"writeback"`
	Locks      []Lock     `json:"locks"`
	Transfers  []Transfer `json:"transfers"`
	Backlog    Backlog    `json:"backlog"`
	Conflicts  []Conflict `json:"conflicts"`
	Failures   []Failure  `json:"failures"`
	Kept       []Kept     `json:"kept"`
	CacheBytes int64      `json:"cache_bytes"`
	// CacheHits and CacheMisses count reads, for the metrics.
	CacheHits, CacheMisses uint64 `json:"-"`
	// Limit names the limit that the backlog has reached, if any.
	Limit string `json:"limit,omitempty"`
	// Hint is advice for people on how the mount has been used.
	Hint string `json:"hint,omitempty"`
}

// Lock is a write lock on the server.
type Lock struct {
	Path  string `json:"path"`
	Owner string `json:"owner"`
	// Expires is zero for a lock without end.
	Expires time.Time `json:"expires,omitzero"`
	Shared  bool      `json:"shared"`
	Deep    bool      `json:"deep"`
	Ours    bool      `json:"ours"`
}

// Transfer is an upload or download under way.
type Transfer struct {
	Path    string    `json:"path"`
	Upload  bool      `json:"upload"`
	Done    int64     `json:"done_bytes"`
	Total   int64     `json:"total_bytes"`
	Rate    int64     `json:"bytes_per_second"`
	Started time.Time `json:"started"`
}

// NewTransfer works out the rate.
func NewTransfer(path string, upload bool, done, total int64, started time.Time) Transfer {
	rate := int64(float64(done) / max(time.Since(started), time.Millisecond).Seconds())
	return Transfer{Path: path, Upload: upload, Done: done, Total: total, Rate: rate, Started: started}
}

// Backlog counts the changes that the server has not confirmed.
type Backlog struct {
	Changes int   `json:"changes"`
	Bytes   int64 `json:"bytes"`
}

// Change is one that the server has not confirmed.
type Change struct {
	Op   string    `json:"op"`
	Path string    `json:"path"`
	Time time.Time `json:"time"`
}

// Conflict is a file that both sides changed. Theirs is at Path, ours at Copy.
type Conflict struct {
	Path string    `json:"path"`
	Copy string    `json:"copy"`
	Time time.Time `json:"time"`
	// Member is the user whose version Copy is, unless that is root or the mount's uid.
	Member uint32 `json:"-"`
}

// Failure is a change that the server refused.
type Failure struct {
	Op     string    `json:"op"`
	Path   string    `json:"path"`
	Reason string    `json:"reason"`
	Time   time.Time `json:"time"`
}

// Kept is content that is on local disk only.
type Kept struct {
	ID     uint64    `json:"id"`
	Path   string    `json:"path"`
	Size   int64     `json:"size"`
	Reason string    `json:"reason"`
	Time   time.Time `json:"time"`
	// Pending content is still queued: a mount delivers it without being asked.
	Pending bool `json:"pending"`
	// Unfinished content is not a whole save: it was never closed, or part of it is missing.
	Unfinished bool `json:"unfinished"`
	// Damaged content is unfinished, and may hold bytes that no program wrote. It can only be exported.
	Damaged bool `json:"damaged,omitempty"`
	// Partial content holds only the changed ranges of a large file; the rest reads as zeros.
	Partial bool `json:"partial"`
}
