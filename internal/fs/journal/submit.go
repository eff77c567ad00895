package journal

import (
	"slices"
	"time"
)

const (
	// mergePause is how long a save that nobody waits for is held, in case another replaces it.
	mergePause = 300 * time.Millisecond
	// maxMergePause bounds that for a file that is saved without a break.
	maxMergePause = 5 * time.Second
	// maxPausing is how many files' saves are held at a time.
	maxPausing = 32
)

// Draft records that a blob is being written for path, so that a crash leaves it to be recovered by name.
func (j *Journal) Draft(b *Blob, path string, base Ref) error {
	e := &Entry{id: b.id, state: stateDraft, Op: Put, Path: path, Target: base, Blob: b, created: time.Now()}
	j.mu.Lock()
	defer j.mu.Unlock()
	if err := j.record(transaction{Set: []record{e.record()}}); err != nil {
		return err
	}
	j.entries[e.id] = e
	return nil
}

func (j *Journal) dropDraft(b *Blob) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if e := j.entries[b.id]; e != nil && e.state == stateDraft {
		delete(j.entries, b.id)
		_ = j.record(transaction{Drop: []uint64{b.id}})
	}
}

// Submit stores e and queues it, merged with earlier entries that it makes pointless. It does not
// wait, and may be called under the lock that Done takes. If it fails, nothing has changed.
func (j *Journal) Submit(e *Entry) error {
	j.mu.Lock()
	unused, err := j.submit(e)
	j.mu.Unlock()
	for _, b := range unused {
		b.Release()
	}
	return err
}

func (j *Journal) submit(e *Entry) (unused []*Blob, err error) {
	if j.ctx.Err() != nil {
		return nil, ErrClosed
	}
	e.id, e.state, e.created = j.lastID.Add(1), stateQueued, time.Now()
	absorbed := j.merge(e)
	obsolete := j.obsoletedBy(e)
	if e.durable() {
		t := transaction{Set: []record{e.record()}}
		for _, old := range slices.Concat(absorbed, obsolete) {
			t.Drop = append(t.Drop, old.id)
		}
		// Content that someone waits for is better sent unrecorded than not at all.
		if err := j.record(t); err != nil && !e.Awaited {
			return nil, err
		}
	}
	if e.Blob != nil {
		e.Blob.seal()
		e.Blob.Retain()
	}
	for _, old := range obsolete {
		delete(j.entries, old.id)
		delete(j.kept, old.id)
		if old.state == stateKept {
			unused = append(unused, old.Blob)
		}
	}
	for _, old := range absorbed {
		j.dequeue(old)
		old.absorbedBy = e
		e.absorbed = append(append(old.absorbed, e.absorbed...), old)
		old.absorbed = nil
		if old.created.Before(e.created) {
			e.created = old.created
		}
		e.urgent = e.urgent || old.urgent
		unused = append(unused, old.Blob)
	}
	if e.Op == Put && !e.urgent && !e.Prompt {
		e.notBefore = time.Now().Add(min(mergePause, maxMergePause-time.Since(e.created)))
		j.endOldestPause(e)
	}
	j.enqueue(e)
	return unused, nil
}

// endOldestPause lets a save go once its program has moved on to many other files, as in a copy of a tree.
func (j *Journal) endOldestPause(newest *Entry) {
	j.pausing = append(slices.DeleteFunc(j.pausing, func(e *Entry) bool {
		_, queued := j.queued[e]
		return !queued
	}), newest)
	if len(j.pausing) > maxPausing {
		j.hurry(j.pausing[0])
		j.pausing = slices.Delete(j.pausing, 0, 1)
	}
}

// obsoletedBy returns the draft that e's content was, and the kept content that it was made from.
func (j *Journal) obsoletedBy(e *Entry) []*Entry {
	if e.Blob == nil {
		return nil
	}
	var obsolete []*Entry
	if draft := j.entries[e.Blob.id]; draft != nil && draft.state == stateDraft {
		obsolete = append(obsolete, draft)
	}
	for _, kept := range j.kept {
		if kept.Blob.lineage == e.Blob.lineage && e.durable() && (e.Refusal == nil || kept.Refusal != nil) {
			obsolete = append(obsolete, kept)
		}
	}
	return obsolete
}

// merge rewrites e to do the work of earlier saves too, and returns those.
func (j *Journal) merge(e *Entry) (absorbed []*Entry) {
	// An entry that may be given up cannot stand in for one that may not.
	if !e.durable() || e.Dir || e.Refusal != nil {
		return nil
	}
	take := func(save *Entry) {
		e.Op, e.From, e.Source = Put, "", Ref{}
		e.Blob, e.Meta, e.replaces = save.Blob, save.Meta.Then(e.Meta), save.replaces
		absorbed = append(absorbed, save)
	}
	if e.Op == Props && !e.Meta.Essential() {
		if save := j.lastSave(e.Path, e.File); save != nil {
			take(save)
			e.Target = save.Target
		}
		return absorbed
	}
	if e.Op == Move {
		// A new file that is renamed before it is sent is sent to its new name.
		save := j.lastSave(e.From, e.File)
		if save == nil || save.Target.Version != nil || j.hasEarlier(save) {
			return nil
		}
		take(save)
		e.replaces, e.Exclusive = true, false
	}
	if e.Op != Put && e.Op != Remove {
		return nil
	}
	if save := j.lastSave(e.Path, e.Target.File); save != nil {
		if save.File == e.File && e.Op == Put {
			mode := save.Meta
			mode.ModTime = nil
			e.Meta, e.replaces = mode.Then(e.Meta), save.replaces
		}
		e.Target = save.Target
		absorbed = append(absorbed, save)
	}
	return absorbed
}

// hasEarlier reports whether an entry before save has yet to fill or free its name. The rename
// must then stay behind that entry, and cannot be merged away.
func (j *Journal) hasEarlier(save *Entry) bool {
	for e := range save.waitsFor {
		if e.File == save.Target.File || e.File == save.File || e.From == save.Path || e.Op == Remove && e.Path == save.Path {
			return true
		}
	}
	return false
}

// lastSave returns the file's Put at path, if it has not begun and nothing depends on it.
func (j *Journal) lastSave(path string, file uint64) *Entry {
	for e := range j.at[key(path)] {
		_, running := j.running[e]
		if e.Op == Put && e.Path == path && e.File == file && len(e.blocks) == 0 && e.durable() &&
			!running && !e.attempted && !e.finishing && e.Refusal == nil {
			return e
		}
	}
	return nil
}
