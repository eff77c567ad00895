package vfs

import (
	"errors"
	"fmt"
	"math"
	"sync/atomic"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/fs/journal"
)

const (
	// roomStep is the growth at which a file is first checked against the quota, and the least
	// by which it must exceed it: the server's accounting may not be ours.
	roomStep = 16 << 20
	// refusalMemory is how long writes fail after a refusal that no quota reading can lift.
	refusalMemory = 5 * time.Second
)

// errNoRoom marks our own refusal of a write, which tells nothing new about the server.
var errNoRoom = errors.New("there is no room for it on the server")

// room is what the mount has learned of the server's free space. It makes no request, and needs no mutex.
type room struct {
	// changes counts the changes to the server, each of which outdates the readings before it.
	changes atomic.Uint64
	full    atomic.Pointer[refusal]
}

type quotaReading struct {
	quota   davclient.Quota
	at      time.Time
	changes uint64
}

// refusal is the last time that the server had no room.
type refusal struct {
	growth int64
	err    error
	at     time.Time
}

func (r *room) invalidate() { r.changes.Add(1) }

func (r *room) newReading() *quotaReading {
	return &quotaReading{at: time.Now(), changes: r.changes.Load()}
}

func (r *room) fresh(reading *quotaReading, maxAge time.Duration) bool {
	return reading.changes == r.changes.Load() && time.Since(reading.at) < maxAge
}

func noRoom(err error) bool {
	return errors.Is(err, davclient.ErrQuota) || errors.Is(err, davclient.ErrDiskFull) ||
		errors.Is(err, davclient.ErrStorage) || errors.Is(err, journal.ErrShortStore)
}

// noteSave remembers whether a save that grew a file by so much found room.
func (r *room) noteSave(growth int64, err error) {
	switch full := r.full.Load(); {
	case noRoom(err) && !errors.Is(err, errNoRoom):
		r.full.Store(&refusal{growth, err, time.Now()})
	case err == nil && full != nil && growth >= full.growth:
		r.full.CompareAndSwap(full, nil)
	}
}

func (r *room) noteRemoval() { r.full.Store(nil) }

// worthAsking reports whether a file's growth is to be judged, given the limit that judge last returned for it.
func (r *room) worthAsking(growth, limit int64) bool {
	return r.full.Load() != nil || growth >= max(roomStep, limit)
}

// judge fails a growth that is bound to be refused, and returns the one at which to ask again.
func (r *room) judge(growth int64, read func() davclient.Quota) (limit int64, err error) {
	full := r.full.Load() // first, so that the reading is the newer
	available := read().Available
	known := available >= 0 && available < Unlimited
	limit = math.MaxInt64
	if known {
		limit = available + max(roomStep, available/10)
	}
	switch {
	case growth > limit, known && full != nil && growth > available:
		return limit, fmt.Errorf("%w: %w", errNoRoom, davclient.ErrQuota)
	case full == nil, known && available < full.growth:
	case known && errors.Is(full.err, davclient.ErrQuota), time.Since(full.at) > refusalMemory:
		r.full.CompareAndSwap(full, nil)
	case growth >= full.growth:
		return limit, fmt.Errorf("%w: %w", errNoRoom, full.err)
	}
	return limit, nil
}
