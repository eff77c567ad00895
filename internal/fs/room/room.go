// Package room reads quotas, and judges from them and from refused saves whether the server has room for a write.
package room

import (
	"errors"
	"fmt"
	"math"
	"sync/atomic"
	"time"

	"github.com/davfs/davfs/davclient"
)

const (
	// Unlimited is the free space shown where the server states none: 1 PiB.
	Unlimited = 1 << 50
	// step is the growth at which a file is first checked against the quota, and the least
	// by which it must exceed it: the server's accounting may not be ours.
	step = 16 << 20
	// refusalMemory is how long writes fail after a refusal that no quota reading can lift.
	refusalMemory = 5 * time.Second
)

// errNoRoom marks our own refusal of a write, which tells nothing new about the server.
var errNoRoom = errors.New("there is no room for it on the server")

// Tracker is what a mount has learned of the free space. It makes no request, and its zero value is ready for concurrent use.
type Tracker struct {
	// changes counts the changes to the server, each of which outdates the readings before it.
	changes atomic.Uint64
	full    atomic.Pointer[refusal]
}

// Reading is one answer about the quota.
type Reading struct {
	Quota   davclient.Quota
	at      time.Time
	changes uint64
}

// refusal is the last time that the server had no room.
type refusal struct {
	growth int64
	err    error
	at     time.Time
}

// Invalidate outdates the readings so far.
func (t *Tracker) Invalidate() { t.changes.Add(1) }

// NewReading is called before the request whose answer it is to hold.
func (t *Tracker) NewReading() *Reading {
	return &Reading{at: time.Now(), changes: t.changes.Load()}
}

// Fresh reports whether a reading is younger than maxAge and than the last change.
func (t *Tracker) Fresh(reading *Reading, maxAge time.Duration) bool {
	return reading.changes == t.changes.Load() && time.Since(reading.at) < maxAge
}

// NoteRefusal remembers that a save which grew a file by so much found no room.
func (t *Tracker) NoteRefusal(growth int64, err error) {
	if !errors.Is(err, errNoRoom) {
		t.full.Store(&refusal{growth, err, time.Now()})
	}
}

// NoteSave forgets the last refusal if a save that grew a file as much has been stored.
func (t *Tracker) NoteSave(growth int64) {
	if full := t.full.Load(); full != nil && growth >= full.growth {
		t.full.CompareAndSwap(full, nil)
	}
}

// NoteRemoval forgets the last refusal, since there may be room now.
func (t *Tracker) NoteRemoval() { t.full.Store(nil) }

// WorthAsking reports whether a file's growth is to be judged, given the limit that Judge last returned for it.
func (t *Tracker) WorthAsking(growth, limit int64) bool {
	return t.full.Load() != nil || growth >= max(step, limit)
}

// Judge fails a growth that is bound to be refused, and returns the one at which to ask again.
func (t *Tracker) Judge(growth int64, read func() davclient.Quota) (limit int64, err error) {
	full := t.full.Load() // first, so that the reading is the newer
	available := read().Available
	known := available >= 0 && available < Unlimited
	limit = math.MaxInt64
	if known {
		limit = available + max(step, available/10)
	}
	switch {
	case growth > limit, known && full != nil && growth > available:
		return limit, fmt.Errorf("%w: %w", errNoRoom, davclient.ErrQuota)
	case full == nil, known && available < full.growth:
	case known && errors.Is(full.err, davclient.ErrQuota), time.Since(full.at) > refusalMemory:
		t.full.CompareAndSwap(full, nil)
	case growth >= full.growth:
		return limit, fmt.Errorf("%w: %w", errNoRoom, full.err)
	}
	return limit, nil
}
