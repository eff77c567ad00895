package report

import "time"

// OpenConflict is a line of davfs conflicts. A side is nil if it is gone, or cannot be looked at.
type OpenConflict struct {
	Conflict
	Theirs *Side `json:"theirs"`
	Mine   *Side `json:"mine"`
}

// Side is what one name of a conflict holds now.
type Side struct {
	Size     int64     `json:"size"`
	Modified time.Time `json:"modified"`
	Dir      bool      `json:"folder"`
}
