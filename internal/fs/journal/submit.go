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
	e := newEntry(b.id, Change{Op: Put, Path: path, Target: base, Blob: b})
	e.phase = drafting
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
	if e := j.entries[b.id]; e != nil && e.phase == drafting {
		delete(j.entries, b.id)
		_ = j.record(transaction{Drop: []uint64{b.id}})
	}
}

// Submit stores a change and queues it, merged with earlier entries that it makes pointless. It does not
// wait, and may be called under the lock that Done takes. If it fails, nothing has changed.
func (j *Journal) Submit(c Change) (*Entry, error) {
	j.mu.Lock()
	e := newEntry(j.lastID.Add(1), c)
	unused, err := j.submit(e)
	j.mu.Unlock()
	if err != nil {
		return nil, err
	}
	for _, b := range unused {
		b.Release()
	}
	return e, nil
}

func (j *Journal) submit(e *Entry) (unused []*Blob, err error) {
	if j.ctx.Err() != nil {
		return nil, ErrClosed
	}
	absorbed := j.merge(e)
	obsolete := j.obsoletedBy(e)
	if e.durable {
		t := transaction{Set: []record{e.record()}}
		for _, old := range slices.Concat(absorbed, obsolete) {
			t.Drop = append(t.Drop, old.id)
		}
		// Content that someone waits for is better sent unrecorded than not at all.
		if err := j.record(t); err != nil && !e.asked.Awaited {
			return nil, err
		}
	}
	if e.blob != nil {
		e.blob.seal()
		e.blob.Retain()
	}
	for _, old := range obsolete {
		delete(j.entries, old.id)
		delete(j.kept, old.id)
		if old.phase == kept {
			unused = append(unused, old.blob)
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
		unused = append(unused, old.blob)
	}
	if e.op == Put && !e.urgent && !e.asked.Prompt {
		e.notBefore = time.Now().Add(min(mergePause, maxMergePause-time.Since(e.created)))
		j.endOldestPause(e)
	}
	j.enqueue(e)
	return unused, nil
}

// endOldestPause lets a save go once its program has moved on to many other files, as in a copy of a tree.
func (j *Journal) endOldestPause(newest *Entry) {
	j.pausing = append(slices.DeleteFunc(j.pausing, func(e *Entry) bool { return !e.phase.queued() }), newest)
	if len(j.pausing) > maxPausing {
		j.hurry(j.pausing[0])
		j.pausing = slices.Delete(j.pausing, 0, 1)
	}
}

// obsoletedBy returns the draft that e's content was, and the kept content that it was made from.
func (j *Journal) obsoletedBy(e *Entry) []*Entry {
	if e.blob == nil {
		return nil
	}
	var obsolete []*Entry
	if draft := j.entries[e.blob.id]; draft != nil && draft.phase == drafting {
		obsolete = append(obsolete, draft)
	}
	for _, kept := range j.kept {
		if kept.blob.lineage == e.blob.lineage && e.durable && (e.refusal == nil || kept.refusal != nil) {
			obsolete = append(obsolete, kept)
		}
	}
	return obsolete
}

// merge rewrites e to do the work of earlier saves too, and returns those.
func (j *Journal) merge(e *Entry) (absorbed []*Entry) {
	// An entry that may be given up cannot stand in for one that may not.
	if !e.durable || e.dir || e.refusal != nil {
		return nil
	}
	take := func(save *Entry) {
		e.op, e.from, e.source = Put, "", Ref{}
		e.blob, e.meta, e.replaces = save.blob, save.meta.Then(e.meta), save.replaces
		absorbed = append(absorbed, save)
	}
	if e.op == Props && !e.meta.Essential() {
		if save := j.lastSave(e.path, e.file); save != nil {
			take(save)
			e.target = save.target
		}
		return absorbed
	}
	if e.op == Move {
		// A new file that is renamed before it is sent is sent to its new name.
		save := j.lastSave(e.from, e.file)
		if save == nil || save.target.Version != nil || j.hasEarlier(save) {
			return nil
		}
		take(save)
		e.replaces, e.exclusive = true, false
	}
	if e.op != Put && e.op != Remove {
		return nil
	}
	if save := j.lastSave(e.path, e.target.File); save != nil {
		if save.file == e.file && e.op == Put {
			mode := save.meta
			mode.ModTime = nil
			e.meta, e.replaces = mode.Then(e.meta), save.replaces
		}
		e.target = save.target
		absorbed = append(absorbed, save)
	}
	return absorbed
}

// hasEarlier reports whether an entry before save has yet to fill or free its name. The rename
// must then stay behind that entry, and cannot be merged away.
func (j *Journal) hasEarlier(save *Entry) bool {
	for e := range save.waitsFor {
		if e.file == save.target.File || e.file == save.file || e.from == save.path || e.op == Remove && e.path == save.path {
			return true
		}
	}
	return false
}

// lastSave returns the file's Put at path, if it has not begun and nothing depends on it.
func (j *Journal) lastSave(path string, file uint64) *Entry {
	for e := range j.at[key(path)] {
		if e.op == Put && e.path == path && e.file == file && len(e.blocks) == 0 && e.durable &&
			e.phase.waiting() && !e.attempted && e.refusal == nil {
			return e
		}
	}
	return nil
}
