package journal

import (
	"bytes"
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"slices"
	"strconv"
	"time"

	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/base/disk"
	"github.com/davfs/davfs/internal/base/logfile"
	"github.com/davfs/davfs/internal/base/ranges"
	"github.com/davfs/davfs/internal/fs/spool"
)

// load rebuilds the journal from the state folder, however the last process ended.
func (j *Journal) load(identity string) error {
	name := j.log.Path
	data, err := os.ReadFile(name)
	fresh := errors.Is(err, fs.ErrNotExist)
	if err != nil && !fresh {
		return err
	}
	disk.RemoveLeftovers(j.disk, name)
	whole := logfile.BeforeGap(data)
	stored, err := parseLog(whole)
	if err != nil {
		return err
	}
	if stored.damaged && !fresh {
		j.logger.Error("the journal is damaged; content that it no longer explains is kept for `davfs recover`", "copy", name+".damaged")
		if err := disk.ReplaceOn(j.disk, name+".damaged", data); err != nil && !disk.IsFull(err) {
			return err
		}
	}
	j.header, j.heldLocks = stored.header, stored.locks
	if j.header.Identity == "" {
		j.header.Identity = davpath.Bytes(identity)
	} else if identity != "" && identity != j.Identity() {
		return fmt.Errorf("it belongs to %q, not %q; use another cache_dir", j.Identity(), identity)
	}
	if j.header.Instance == "" {
		j.header.Instance = rand.Text()[:10]
	}
	sizes, err := j.blobs.Sizes()
	if err != nil {
		return err
	}
	j.lastID.Store(slices.Max(append(slices.Collect(maps.Keys(sizes)), stored.header.LastID)))
	sameBoot := stored.header.Boot == j.disk.Boot()
	// What follows a gap was never flushed, or else is damage. Either way it is not relied on.
	stored.damaged = stored.damaged || sameBoot && len(whole) < len(data)
	blobs := j.restore(stored, sizes, sameBoot)
	var unneeded []string
	for id, size := range sizes {
		if blobs[id] != nil {
			continue
		}
		b := j.blobs.Sealed(id, id, size, nil, !sameBoot)
		if size == 0 || stored.explains(id, j.disk.Boot()) {
			unneeded = append(unneeded, b.Filename()) // it was delivered, replaced, or never written to
			continue
		}
		b.Retain()
		e := newEntry(j.lastID.Add(1), Change{Op: Put, Path: "recovered-" + strconv.FormatUint(id, 10), Blob: b})
		if !sameBoot {
			e.refusal = ErrIncomplete
		}
		j.keep(e, "found without a journal record, so its name is unknown")
	}
	if err = j.compact(); disk.IsFull(err) && !fresh && !stored.damaged {
		err = j.resume(stored, int64(bytes.LastIndexByte(whole, '\n')+1))
	}
	if err != nil {
		return fmt.Errorf("write the journal on the local disk: %w", err)
	}
	for _, name := range unneeded {
		_ = j.disk.Remove(name) // or the next mount does
	}
	return nil
}

// resume goes on with the log as it is, on a disk that has no room for a new one.
func (j *Journal) resume(stored snapshot, size int64) error {
	j.logger.Error("the local disk is full; nothing can be saved until it has room, and `davfs recover discard` may make some", "dir", j.dir)
	// One line, so that the new boot id never vouches for records that were written in the old.
	t := transaction{Drop: slices.Collect(maps.Keys(stored.records))}
	for _, live := range j.everything() {
		t.Header, t.Set = cmp.Or(t.Header, live.Header), append(t.Set, live.Set...)
	}
	j.note(t)
	if err := j.log.Resume(size); err != nil {
		return err
	}
	return j.disk.Flush(j.log.Path)
}

// restore makes entries of the records, and returns the blobs that they use.
func (j *Journal) restore(stored snapshot, sizes map[uint64]int64, sameBoot bool) map[uint64]*spool.Blob {
	blobs := map[uint64]*spool.Blob{}
	files := map[uint64]uint64{}
	var unusable []*Entry
	for _, id := range slices.Sorted(maps.Keys(stored.records)) {
		r := stored.records[id]
		j.renumberFiles(&r, files)
		e := r.entry()
		if r.Content == nil {
			j.enqueue(e)
			continue
		}
		content := r.Content
		size, exists := sizes[content.ID]
		lost := !exists && r.needsContent(sameBoot)
		emptyDraft := r.State == stateDraft && size == 0
		if !exists && !emptyDraft && sameBoot {
			j.logger.Error("content is missing from the state folder", "path", e.path)
		}
		if worthless := emptyDraft || !exists; worthless && !lost {
			continue
		}
		intact := exists && (size == content.Size || r.State == stateDraft) && (content.Flushed || sameBoot)
		if blobs[content.ID] == nil {
			blobs[content.ID] = j.blobs.Sealed(content.ID, content.Lineage, size, content.Missing.Within(ranges.Range{End: size}), content.Flushed || !sameBoot)
		}
		e.blob, e.asked.Blob = blobs[content.ID], blobs[content.ID]
		e.blob.Retain()
		if !intact {
			e.refusal = ErrIncomplete
		}
		switch {
		case r.State == stateDraft && !intact:
			j.keep(e, reasonTorn)
		case r.State == stateDraft:
			j.keep(e, reasonNeverClosed)
		case r.State == stateKept:
			j.keep(e, e.reason)
		case !intact:
			unusable = append(unusable, e)
			fallthrough
		default:
			j.enqueue(e)
		}
	}
	// They were queued only so that what depends on them goes with them.
	for _, e := range unusable {
		j.abort(e)
		if _, exists := sizes[e.blob.ID()]; exists {
			j.keep(e, reasonTorn)
		}
	}
	return blobs
}

// renumberFiles gives the record's files ids of this journal's. files has those given so far.
func (j *Journal) renumberFiles(r *record, files map[uint64]uint64) {
	for _, file := range []*uint64{&r.File, &r.Target.File, &r.Source.File} {
		if *file != 0 && files[*file] == 0 {
			files[*file] = j.NewFile()
		}
		*file = files[*file]
	}
}

// needsContent reports whether the record has failed if its content is gone. After a reboot, content
// that was flushed can have gone only because the server has it.
func (r record) needsContent(sameBoot bool) bool {
	return r.State == stateQueued && (sameBoot || !r.Content.Flushed)
}

// Restored is a change that an earlier mount left queued. Its files have ids from this journal's
// NewFile. Whoever keeps its Blob beyond the entry's end must Retain it.
type Restored struct {
	Change
	Made  time.Time
	Entry *Entry
	// TakesName means that it saves a file that the server does not have under that name.
	TakesName bool
}

// Restored returns the queue in order. It is for use between Open and Start.
func (j *Journal) Restored() []Restored {
	j.mu.Lock()
	defer j.mu.Unlock()
	var all []Restored
	for _, e := range slices.SortedFunc(maps.Values(j.entries), bySeq) {
		if e.phase.queued() {
			all = append(all, Restored{e.asked, e.created, e, e.takesName()})
		}
	}
	return all
}

// Attach gives a restored entry what Change.Done gives a submitted one. It is for use before Start.
func (j *Journal) Attach(e *Entry, done func(Result)) { j.locked(func() { e.done = done }) }
