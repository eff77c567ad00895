package quota

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/mount/jmap"
)

const pollInterval = 5 * time.Minute

// Meter reads a mount's quotas and tells its Watch.
type Meter struct {
	// WebDAV takes a fresh reading.
	WebDAV func(ctx context.Context, path string) (davclient.Quota, error)
	// Folders names the folders in a folder.
	Folders func(ctx context.Context, path string) ([]string, error)
	// JMAP may be nil.
	JMAP  *jmap.Client
	Watch *Watch
}

// Read asks the server about one path.
func (m Meter) Read(ctx context.Context, path string) (Reading, error) {
	q, err := m.readWebDAV(ctx, path)
	if err != nil {
		return Reading{}, err
	}
	m.readJMAP(ctx, 0)
	return m.withJMAP(readingOf(path, q)), nil
}

// Last returns what is known of the mount's root, and sends nothing.
func (m Meter) Last() Reading {
	q, _ := m.Watch.lastOfRoot()
	return m.withJMAP(readingOf("", q))
}

// Refresh renews what Last and the warnings rest on, if it is older than maxAge. What fails stays as it was.
func (m Meter) Refresh(ctx context.Context, maxAge time.Duration) {
	var both sync.WaitGroup
	defer both.Wait()
	both.Go(func() { m.readJMAP(ctx, maxAge) })
	if _, at := m.Watch.lastOfRoot(); time.Since(at) >= maxAge {
		_, _ = m.readWebDAV(ctx, "")
	}
	for _, folder := range m.Watch.warnedFolders() {
		if _, err := m.readWebDAV(ctx, folder); errors.Is(err, davclient.ErrNotFound) {
			m.Watch.Observe(folder, davclient.Quota{Used: -1, Available: -1})
		}
	}
}

// Poll keeps the warnings current on a mount where nobody runs df, until ctx ends.
func (m Meter) Poll(ctx context.Context) {
	ticker := time.NewTicker(pollInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		// A server that has no quota is left in peace.
		if q, at := m.Watch.lastOfRoot(); at.IsZero() || q.Available >= 0 || m.JMAP != nil {
			m.Refresh(ctx, pollInterval/2)
		}
	}
}

func (m Meter) readWebDAV(ctx context.Context, path string) (davclient.Quota, error) {
	q, err := m.WebDAV(ctx, path)
	if errors.Is(err, davclient.ErrUnsupported) {
		q, err = davclient.Quota{Used: -1, Available: -1}, nil
	}
	if err == nil {
		m.Watch.Observe(path, q)
	}
	return q, err
}

func (m Meter) readJMAP(ctx context.Context, maxAge time.Duration) {
	if m.JMAP != nil {
		if quotas, err := m.JMAP.Quotas(ctx, maxAge); err == nil {
			m.Watch.observeJMAP(quotas)
		}
	}
}

func (m Meter) withJMAP(r Reading) Reading {
	if m.JMAP == nil {
		return r
	}
	var err error
	if r.JMAP, err = m.JMAP.Last(); err != nil {
		r.JMAPError = err.Error()
	} else {
		m.Watch.observeJMAP(r.JMAP)
	}
	r.NearlyFull = r.NearlyFull || slices.ContainsFunc(r.JMAP, func(q jmap.Quota) bool { return JMAPShare(q) >= jmapThreshold(q) })
	return r
}
