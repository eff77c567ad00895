package journal

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/base/logfile"
	"github.com/davfs/davfs/internal/base/ranges"
	"github.com/davfs/davfs/internal/fs/meta"
	"github.com/davfs/davfs/internal/fs/owners"
)

// This file is the stored format, which docs/formats.md specifies. Later releases must read it.

const (
	formatVersion = 1
	formatMagic   = "davfs-journal "
)

// ErrNewerFormat means that a later release wrote the journal.
var ErrNewerFormat = errors.New("the journal was written by a newer davfs; upgrade davfs to open it")

// transaction is one line of the log. It applies whole or not at all.
type transaction struct {
	Header   *header      `json:"header,omitempty"`
	Set      []record     `json:"set,omitempty"`
	Drop     []uint64     `json:"drop,omitempty"`
	Locked   []lockRecord `json:"locked,omitempty"`
	Unlocked []lockRecord `json:"unlocked,omitempty"`
}

type state string

const (
	stateDraft  state = "draft"
	stateQueued state = "queued"
	stateKept   state = "kept"
)

type header struct {
	Identity davpath.Bytes `json:"identity"`
	Instance string        `json:"instance"`
	Boot     string        `json:"boot"`
	LastID   uint64        `json:"last_id"`
}

type record struct {
	ID         uint64        `json:"id"`
	State      state         `json:"state"`
	Op         Op            `json:"op"`
	Time       time.Time     `json:"time"`
	File       uint64        `json:"file"`
	Path       davpath.Bytes `json:"path"`
	Dir        bool          `json:"dir,omitempty"`
	Target     refRecord     `json:"target,omitzero"`
	From       davpath.Bytes `json:"from,omitempty"`
	Source     refRecord     `json:"source,omitzero"`
	Content    *blobRecord   `json:"content,omitempty"`
	Meta       meta.Change   `json:"meta,omitzero"`
	Owner      owners.Record `json:"owner,omitzero"`
	Member     uint32        `json:"member,omitempty"`
	Exclusive  bool          `json:"exclusive,omitempty"`
	Offline    bool          `json:"offline,omitempty"`
	Replaces   bool          `json:"replaces,omitempty"`
	Attempted  bool          `json:"attempted,omitempty"`
	Detour     davpath.Bytes `json:"detour,omitempty"`
	Aside      davpath.Bytes `json:"aside,omitempty"`
	AsideID    davpath.Bytes `json:"aside_id,omitempty"`
	AsideETag  davpath.Bytes `json:"aside_etag,omitempty"`
	AsideBegun bool          `json:"aside_begun,omitempty"`
	PatchToken string        `json:"patch_token,omitempty"`
	ConflictOf davpath.Bytes `json:"conflict_of,omitempty"`
	Incomplete bool          `json:"incomplete,omitempty"`
	Reason     string        `json:"reason,omitempty"`
}

type refRecord struct {
	File        uint64         `json:"file,omitempty"`
	Version     *versionRecord `json:"version,omitempty"`
	Placeholder bool           `json:"placeholder,omitempty"`
}

type versionRecord struct {
	ETag       davpath.Bytes `json:"etag,omitempty"`
	Size       int64         `json:"size"`
	Modified   int64         `json:"modified"`
	Meta       string        `json:"meta,omitempty"`
	Dir        bool          `json:"dir,omitempty"`
	Executable bool          `json:"executable,omitempty"`
	LockNull   bool          `json:"lock_null,omitempty"`
	Seen       string        `json:"seen,omitempty"`
}

type blobRecord struct {
	ID      uint64     `json:"id"`
	Lineage uint64     `json:"lineage"`
	Size    int64      `json:"size"`
	Missing ranges.Set `json:"missing,omitempty"`
	Flushed bool       `json:"flushed,omitempty"`
}

type lockRecord struct {
	Path   davpath.Bytes `json:"path"`
	Token  string        `json:"token,omitempty"`
	Shared bool          `json:"shared,omitempty"`
	Deep   bool          `json:"deep,omitempty"`
}

// snapshot is what a log adds up to.
type snapshot struct {
	header  header
	records map[uint64]record
	locks   map[davpath.Bytes]lockRecord
	// mentioned has the ids of all content that any record has named.
	mentioned map[uint64]bool
	// damaged means that a line before the last was unreadable, which no torn write explains.
	damaged bool
}

func parseLog(data []byte) (snapshot, error) {
	s := snapshot{records: map[uint64]record{}, locks: map[davpath.Bytes]lockRecord{}, mentioned: map[uint64]bool{}}
	first, rest, _ := bytes.Cut(data, []byte("\n"))
	number, ok := strings.CutPrefix(string(first), formatMagic)
	switch version, err := strconv.Atoi(number); {
	case !ok || err != nil || version < 1:
		s.damaged, rest = true, data
	case version > formatVersion:
		return s, fmt.Errorf("%w (it has format %d, this one reads up to %d)", ErrNewerFormat, version, formatVersion)
	}
	transactions, damaged := logfile.Parse(rest, transaction.valid)
	s.damaged = s.damaged || damaged
	for _, t := range transactions {
		s.apply(t)
	}
	return s, nil
}

func (t transaction) valid() bool {
	return !slices.ContainsFunc(t.Set, func(r record) bool { return !r.valid() })
}

func (r record) valid() bool {
	if r.State != stateDraft && r.State != stateQueued && r.State != stateKept {
		return false
	}
	switch r.Op {
	case Put:
		return r.Content != nil && r.Content.Size >= 0 && r.Content.Missing.Valid(r.Content.Size)
	case Props:
		return r.Content == nil && r.State == stateQueued
	case Mkdir, Remove, Move:
		return r.Content == nil && r.State == stateQueued && r.Path != "" && (r.Op != Move || r.From != "")
	default:
		return false
	}
}

func (s *snapshot) apply(t transaction) {
	if t.Header != nil {
		s.header = *t.Header
	}
	for _, id := range t.Drop {
		delete(s.records, id)
	}
	for _, r := range t.Set {
		if s.records[r.ID] = r; r.Content != nil {
			s.mentioned[r.Content.ID] = true
		}
		s.header.LastID = max(s.header.LastID, r.ID)
	}
	for _, lock := range t.Unlocked {
		delete(s.locks, lock.Path)
	}
	for _, lock := range t.Locked {
		s.locks[lock.Path] = lock
	}
}

func (e *Entry) record() record {
	r := record{
		ID: e.id, State: stateQueued, Op: e.op, Time: e.created, File: e.file, Path: davpath.Bytes(e.path), Dir: e.dir,
		Target: e.target.record(), From: davpath.Bytes(e.from), Source: e.source.record(), Meta: e.meta, Owner: e.owner, Member: e.asked.Member,
		Exclusive: e.exclusive, Offline: e.offline, Replaces: e.replaces, Attempted: e.attempted, PatchToken: e.patchToken,
		ConflictOf: davpath.Bytes(e.conflictOf), Detour: davpath.Bytes(e.detour), Reason: e.reason, Incomplete: e.unfit() != nil,
		Aside: davpath.Bytes(e.aside.path), AsideID: davpath.Bytes(e.aside.id), AsideETag: davpath.Bytes(e.aside.etag), AsideBegun: e.aside.begun,
	}
	switch e.phase {
	case drafting:
		r.State = stateDraft
	case kept:
		r.State = stateKept
	}
	if b := e.blob; b != nil {
		whole := b.Whole()
		r.Content = &blobRecord{ID: b.ID(), Lineage: b.Lineage(), Size: whole.End, Missing: b.Missing(whole), Flushed: b.Flushed()}
	}
	return r
}

// setAll is the transaction that stores those of the entries that belong in the log.
func setAll(entries ...*Entry) (t transaction) {
	for _, e := range entries {
		if e.durable && e.phase != cancelled {
			t.Set = append(t.Set, e.record())
		}
	}
	return t
}

// entry returns all of the record but its content.
func (r record) entry() *Entry {
	c := Change{
		Op: r.Op, File: r.File, Path: string(cmp.Or(r.ConflictOf, r.Path)), Dir: r.Dir,
		Target: r.Target.ref(), From: string(r.From), Source: r.Source.ref(), Meta: r.Meta, Owner: r.Owner, Member: r.Member,
		Exclusive: r.Exclusive, Offline: r.Offline,
	}
	if r.Incomplete {
		c.Refusal = ErrIncomplete
	}
	e := newEntry(r.ID, c)
	e.created, e.path, e.conflictOf, e.reason = r.Time, string(r.Path), string(r.ConflictOf), r.Reason
	e.replaces, e.attempted, e.patchToken, e.detour = r.Replaces, r.Attempted, r.PatchToken, string(r.Detour)
	e.aside, e.rebased = aside{string(r.Aside), string(r.AsideID), string(r.AsideETag), r.AsideBegun}, true
	return e
}

func (ref Ref) record() refRecord {
	r := refRecord{File: ref.File, Placeholder: ref.Placeholder}
	if v := ref.Version; v != nil {
		r.Version = &versionRecord{davpath.Bytes(v.ETag), v.Size, v.ModTime.Unix(), v.Meta, v.Dir, v.Executable, v.Placeholder, v.Seen()}
	}
	return r
}

func (r refRecord) ref() Ref {
	ref := Ref{File: r.File, Placeholder: r.Placeholder}
	if v := r.Version; v != nil {
		ref.Version = new(davclient.Resource{
			ETag: string(v.ETag), Size: v.Size, ModTime: time.Unix(v.Modified, 0),
			Meta: v.Meta, Dir: v.Dir, Executable: v.Executable, Placeholder: v.LockNull,
		}.WithSeen(v.Seen))
	}
	return ref
}

// explains reports whether the log shows that content which no record needs has been done with.
func (s *snapshot) explains(content uint64, boot string) bool {
	return !s.damaged && (s.header.Boot == boot || s.mentioned[content])
}
