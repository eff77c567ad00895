package journal

import (
	"slices"
	"time"

	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/fs/spool"
)

const (
	// mergePause is how long a save, mode or time that nobody waits for is paused, in case another replaces it.
	mergePause = 300 * time.Millisecond
	// maxMergePause bounds that for a file that is saved without a break.
	maxMergePause = 5 * time.Second
	// maxPausing is how many files' saves are paused at a time.
	maxPausing = 32
)

// NewBlob starts a draft, as spool.Dir.Create does. Submit seals it.
func (j *Journal) NewBlob(inherited int64, after *spool.Blob) (*spool.Blob, error) {
	return j.blobs.Create(j.lastID.Add(1), inherited, after)
}

// Draft records that the blob of a save is being written, so that a crash leaves it to be recovered by name.
func (j *Journal) Draft(save Change) error {
	save.Op = Put
	e := newEntry(save.Blob.ID(), save)
	e.phase = drafting
	j.learned.steps.beginWriting(save.Path)
	j.mu.Lock()
	defer j.mu.Unlock()
	err := j.record(setAll(e))
	if err == nil {
		j.entries[e.id] = e
	}
	return err
}

// Vacated reports whether a document has just been renamed from path to its backup's name. Whatever
// is next put there goes into that document, so the name must not be locked, which would make another.
func (j *Journal) Vacated(path string) bool { return j.learned.steps.beginWriting(path) }

func (j *Journal) dropDraft(id uint64) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if e := j.entries[id]; e != nil && e.phase == drafting {
		j.forget(e)
		j.note(transaction{Drop: []uint64{id}})
	}
}

// Submit stores a change and queues it, merged with earlier entries that it makes pointless. It waits
// for neither the server nor the disk, and may be called under the lock that Done takes. If it fails,
// nothing has changed.
func (j *Journal) Submit(c Change) (*Entry, error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.ctx.Err() != nil {
		return nil, ErrClosed
	}
	e := newEntry(j.lastID.Add(1), c)
	e.absorbed = j.merge(e)
	if client := j.link.Client; client != nil && client.Capabilities().MoveDropsID {
		j.learned.steps.follow(e, len(j.index[fileKey(e.file)]) > 0)
	}
	e.joinGroups()
	replaced := append(j.obsoletedBy(e), e.absorbed...)
	if e.durable {
		t := setAll(e)
		for _, old := range replaced {
			t.Drop = append(t.Drop, old.id)
		}
		// Content that someone waits for is better sent unrecorded than not at all.
		if c.Awaited {
			j.note(t)
		} else if err := j.record(t); err != nil {
			return nil, err
		}
	}
	if e.blob != nil {
		e.blob.Retain()
		j.tasks.Go(e.blob.Seal) // closing or freeing a large file can be slow
	}
	for _, old := range replaced {
		if old.phase != drafting && old.blob != nil {
			j.retire(old)
		}
		j.forget(old)
	}
	for _, old := range e.absorbed {
		old.absorbedBy, e.urgent = e, e.urgent || old.urgent
		e.promised = e.promised || old.promised && old.blob == e.blob
		if old.created.Before(e.created) {
			e.created = old.created
		}
	}
	if !e.structural() && !e.urgent && !c.Awaited && !c.Prompt {
		e.notBefore = time.Now().Add(min(mergePause, maxMergePause-time.Since(e.created)))
		j.endOldestPause(e)
	}
	j.enqueue(e)
	if c.Awaited {
		j.expedite(e)
	}
	return e, nil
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
	if draft := j.entries[e.blob.ID()]; draft != nil && draft.phase == drafting {
		obsolete = append(obsolete, draft)
	}
	for _, old := range j.all(indexKey{kind: keptOfLineage, id: e.blob.Lineage()}) {
		noWorse := e.refusal == nil || old.refusal != nil
		if e.durable && noWorse && old.givesWayTo(e.blob) {
			obsolete = append(obsolete, old)
		}
	}
	return obsolete
}

// merge rewrites e to do the work of earlier entries too, and returns those.
func (j *Journal) merge(e *Entry) (absorbed []*Entry) {
	// An entry that may be given up cannot stand in for one that may not.
	if !e.durable || e.refusal != nil {
		return nil
	}
	if earlier := j.supersededProps(e); earlier != nil {
		e.meta, e.target, e.rebased = earlier.meta.Then(e.meta), earlier.target, earlier.rebased
		return []*Entry{earlier}
	}
	if e.dir {
		return nil
	}
	take := func(save *Entry) {
		e.op, e.from, e.source = Put, "", Ref{}
		e.blob, e.meta, e.replaces = save.blob, save.meta.Then(e.meta), save.replaces
		e.owner, e.folderSize, absorbed = save.owner, save.folderSize, append(absorbed, save)
	}
	if e.op == Props && !e.meta.Essential() {
		if save := j.lastUnbegun(Put, e.path, e.file); save != nil {
			take(save)
			e.target = save.target
		}
		return absorbed
	}
	if e.op == Move {
		// A new file that is renamed before it is sent is sent to its new name, unless an earlier
		// entry has yet to fill or free the old one.
		save := j.lastUnbegun(Put, e.from, e.file)
		if save == nil || save.target.Version != nil || save.aside.path != "" || j.before(save, append(save.fileKeys(), pathKey(atPath, save.path))...) != nil {
			return nil
		}
		take(save)
		e.replaces, e.exclusive = true, false
	}
	if e.op != Put && e.op != Remove {
		return nil
	}
	if save := j.lastUnbegun(Put, e.path, e.target.File); save != nil && !slices.Contains(absorbed, save) && save.givesWayTo(e.blob) && (e.op == Put || save.aside.path == "") {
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

// supersededProps returns the change of mode or time whose work e can take over, if e is one too.
func (j *Journal) supersededProps(e *Entry) *Entry {
	if e.op != Props || e.meta.Essential() {
		return nil
	}
	earlier := j.lastUnbegun(Props, e.path, e.file)
	if earlier == nil || earlier.meta.Essential() {
		return nil
	}
	// A folder's time must not come to follow changes in it that were made after it was set.
	if e.dir && earlier.meta.ModTime != nil && e.meta.ModTime == nil && earlier.seq != j.lastSeq {
		return nil
	}
	return earlier
}

// lastUnbegun returns the last entry at path, if it is that op on that file, has not begun, and nothing depends on it.
func (j *Journal) lastUnbegun(op Op, path string, file uint64) *Entry {
	entries := j.index[pathKey(atPath, path)]
	if len(entries) == 0 {
		return nil
	}
	e := entries[len(entries)-1]
	dependents := e.fileKeys()
	if op == Put {
		dependents = append(dependents, pathKey(belowPath, path))
	}
	for dir := range davpath.Ancestors(path) {
		dependents = append(dependents, pathKey(atPath, dir))
	}
	fits := e.op == op && e.path == path && e.file == file && e.durable && e.unfit() == nil
	if fits && e.phase.waiting() && !e.attempted && j.after(e, dependents...) == nil {
		return e
	}
	return nil
}
