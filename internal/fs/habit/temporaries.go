package habit

import (
	"slices"
	"time"
)

const (
	maxProcesses = 16
	// forgetAfter keeps a habit from passing to another process with the same id.
	forgetAfter = time.Minute
)

// Temporaries knows the processes that save a temporary file, set its mode or time, and rename it
// into place, as rsync does. Its zero value knows none.
type Temporaries struct {
	savers []*saver // the latest last
}

type saver struct {
	process uint32
	// file is its latest temporary file, or 0 once that is renamed.
	file  uint64
	saved time.Time
	// adjusted means that it has set the file's mode or time.
	adjusted bool
	// renames means that it went on to rename the last file that it adjusted.
	renames bool
}

// Saved notes that a process has saved a new temporary file.
func (t *Temporaries) Saved(process uint32, file uint64, now time.Time) {
	next := &saver{process: process, file: file, saved: now}
	if i := slices.IndexFunc(t.savers, func(s *saver) bool { return s.process == process }); i >= 0 {
		last := t.savers[i]
		leftInPlace := last.adjusted && last.file != 0
		next.renames = last.renames && !leftInPlace && now.Sub(last.saved) < forgetAfter
		t.savers = slices.Delete(t.savers, i, i+1)
	}
	t.savers = append(t.savers[max(0, len(t.savers)+1-maxProcesses):], next)
}

// Adjusting notes that a process sets a file's mode or time, and reports whether a rename is expected next.
func (t *Temporaries) Adjusting(process uint32, file uint64, now time.Time) bool {
	for _, s := range t.savers {
		if s.process == process && s.file == file {
			s.adjusted = true
			return s.renames && now.Sub(s.saved) < forgetAfter
		}
	}
	return false
}

// Renamed notes the rename of any file.
func (t *Temporaries) Renamed(file uint64) {
	for _, s := range t.savers {
		if s.file == file {
			s.file, s.renames = 0, s.renames || s.adjusted
		}
	}
}
