package journal

// Outcome is how an entry ended, for those who follow all of them.
type Outcome struct {
	Op Op
	// Path is where it went, which for a conflict is the copy. From is a Move's source.
	Path, From string
	Dir        bool
	// ConflictOf is the path that someone else's version has kept, if ours is now stored beside it.
	ConflictOf string
	// Err is nil for a change that was made as it was asked.
	Err error
	// Kept means that a refused save is set aside for davfs recover.
	Kept bool
	// Unwatched means that no program is waiting to be told.
	Unwatched bool
	// Members made it, or a change that it took in. The latest is first.
	Members []uint32
	Group   *Group
}

// tellOutcome comes before the entry leaves the log, so a crash can repeat it but not skip it.
func (j *Journal) tellOutcome(e *Entry, result Result, kept bool) {
	if j.link.OnOutcome == nil {
		return
	}
	outcome := Outcome{Op: e.op, Dir: e.dir, Err: result.Err, Kept: kept, Group: e.asked.Group}
	j.locked(func() {
		outcome.Path, outcome.From, outcome.Unwatched = e.path, e.from, e.unwatched()
		outcome.Members = e.members()
		if result.ConflictName != "" || e.copiedBeside {
			outcome.ConflictOf = e.conflictOf
		}
	})
	j.link.OnOutcome(outcome)
}
