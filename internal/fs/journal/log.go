package journal

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
)

const (
	logName    = "journal"
	contentDir = "content"
	// slackLines is how far the log may outgrow what is live before it is compacted.
	slackLines = 8192
)

func (t transaction) empty() bool {
	return t.Header == nil && len(t.Set)+len(t.Drop)+len(t.Locked)+len(t.Unlocked) == 0
}

// record stores a transaction that is to happen only if it is stored. It is called with mu.
func (j *Journal) record(t transaction) error {
	if err := j.log.Append(t); err != nil {
		return fmt.Errorf("write the journal: %w", err)
	}
	return nil
}

// note stores a transaction that has happened, as soon as the disk takes it. It is called with mu.
func (j *Journal) note(t transaction) {
	if !t.empty() {
		j.log.Note(t)
	}
}

// save stores an entry that has changed. It is called with mu.
func (j *Journal) save(e *Entry) { j.note(setAll(e)) }

// everything returns the transactions that stand for all that is live. It is called with mu.
func (j *Journal) everything() []transaction {
	all := []transaction{{
		Header: &header{Identity: j.header.Identity, Instance: j.header.Instance, Boot: j.disk.Boot(), LastID: j.lastID.Load()},
		Locked: slices.Collect(maps.Values(j.heldLocks)),
	}}
	for _, e := range j.entries {
		if t := setAll(e); t.Set != nil {
			all = append(all, t)
		}
	}
	return all
}

// compact replaces the log with one that holds just what is live. The slow part is done without mu,
// and what is appended meanwhile is carried over.
func (j *Journal) compact() error {
	// Content that is gone would otherwise come back with nothing to explain it.
	_ = j.disk.Flush(j.blobs.Path) // at worst it is then kept
	var all []transaction
	j.locked(func() {
		j.log.Mark()
		all = j.everything()
	})
	return j.log.Rewrite(formatMagic+strconv.Itoa(formatVersion), all)
}
