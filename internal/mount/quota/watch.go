package quota

import (
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/base/termtext"
	"github.com/davfs/davfs/internal/mount/jmap"
)

// relief is how far use must fall below its threshold before a quota can warn again. Without it,
// one temporary file coming and going would fill the log.
const relief = 0.9

// Watch sees every quota reading of a mount and warns once of each quota that is nearly full.
type Watch struct {
	log *slog.Logger

	mu       sync.Mutex // guards the rest
	root     davclient.Quota
	rootAt   time.Time
	warnings map[subject]warning
}

// subject is a folder's WebDAV quota or, if jmapID is set, a JMAP quota.
type subject struct{ path, jmapID string }

type warning struct {
	text      string
	available int64
	// current is false while use is under the threshold but not yet by relief.
	current bool
}

// NewWatch returns a Watch that has seen nothing.
func NewWatch(log *slog.Logger) *Watch {
	return &Watch{log: log, root: davclient.Quota{Used: -1, Available: -1}, warnings: map[subject]warning{}}
}

// Observe takes note of a WebDAV reading.
func (w *Watch) Observe(folder string, q davclient.Quota) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if folder == "" {
		w.root, w.rootAt = q, time.Now()
	}
	share, _ := readingOf(folder, q).Share()
	if _, known := w.warnings[subject{path: folder}]; !known && w.warnedAbove(folder) {
		return
	}
	text := fmt.Sprintf("%s is %d%% used, %s left", termtext.Escape("/"+folder), int(share*100), termtext.Bytes(q.Available))
	w.judge(subject{path: folder}, share/nearlyFull, warning{text: text, available: q.Available})
}

func (w *Watch) observeJMAP(quotas []jmap.Quota) {
	w.mu.Lock()
	defer w.mu.Unlock()
	maps.DeleteFunc(w.warnings, func(s subject, _ warning) bool {
		return s.jmapID != "" && !slices.ContainsFunc(quotas, func(q jmap.Quota) bool { return q.ID == s.jmapID })
	})
	for _, q := range quotas {
		left := termtext.Bytes(q.Available())
		if q.Unit == jmap.Count {
			left = termtext.Count(int(q.Available()), "file")
		}
		text := termtext.Escape(fmt.Sprintf("%s quota %s is %d%% used, %s left", q.Scope, q.Name, int(JMAPShare(q)*100), left))
		w.judge(subject{jmapID: q.ID}, JMAPShare(q)/jmapThreshold(q), warning{text: text, available: -1})
	}
}

// judge raises, updates or ends a warning. level is 1 at the threshold.
func (w *Watch) judge(s subject, level float64, now warning) {
	_, warned := w.warnings[s]
	now.current = level >= 1
	switch {
	case level < relief:
		delete(w.warnings, s)
	case warned:
		w.warnings[s] = now
	case now.current:
		if !w.takeOver(now) {
			w.log.Warn("quota nearly full", "quota", now.text)
		}
		w.warnings[s] = now
	}
}

// warnedAbove tells whether a folder above is nearly full. Folders without a quota of their own repeat its figures.
func (w *Watch) warnedAbove(folder string) bool {
	for s, warning := range w.warnings {
		if s.jmapID == "" && warning.current && davpath.Within(folder, s.path) {
			return true
		}
	}
	return false
}

// takeOver drops a warning that was given for the same quota through another folder.
func (w *Watch) takeOver(now warning) bool {
	for s, old := range w.warnings {
		if now.available >= 0 && old.available == now.available {
			delete(w.warnings, s)
			return true
		}
	}
	return false
}

// Warnings describes the quotas that were nearly full when last read.
func (w *Watch) Warnings() []string {
	w.mu.Lock()
	defer w.mu.Unlock()
	var texts []string
	for _, warning := range w.warnings {
		if warning.current {
			texts = append(texts, "quota nearly full: "+warning.text)
		}
	}
	slices.Sort(texts)
	return texts
}

// warnedFolders must be read again now and then, or their warnings would never end.
func (w *Watch) warnedFolders() []string {
	w.mu.Lock()
	defer w.mu.Unlock()
	var folders []string
	for s := range w.warnings {
		if s.path != "" {
			folders = append(folders, s.path)
		}
	}
	return folders
}

func (w *Watch) lastOfRoot() (davclient.Quota, time.Time) {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.root, w.rootAt
}
