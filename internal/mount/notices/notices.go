// Package notices tells a desktop's user of trouble that no program would.
package notices

import (
	"context"
	"fmt"
	"log/slog"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/davfs/davfs/internal/base/termtext"
	"github.com/davfs/davfs/internal/fs/journal"
)

const (
	tick = 250 * time.Millisecond
	// Trouble is told once no more of its kind has come for lull, or after longestDelay.
	lull         = 2 * time.Second
	longestDelay = 30 * time.Second
	// sameSpell is how long more trouble of a kind updates the last notification, and makes no new one.
	sameSpell  = 5 * time.Minute
	namesShown = 3
)

type kind int

const (
	conflict kind = iota
	refusal
	rejectedLogin
	kinds
)

// spell is a run of trouble of one kind, which has one notification.
type spell struct {
	id    uint32
	names []string
	// seen has each file once, however often it was saved.
	seen map[string]bool
	// untoldSince is zero if the notification is up to date.
	untoldSince, last time.Time
}

// Notifier sends the notifications of one mount.
type Notifier struct {
	desktop desktop
	dir     string
	logger  *slog.Logger
	stop    context.CancelFunc
	running sync.WaitGroup

	mu     sync.Mutex
	spells [kinds]spell
}

// Start returns nil, which does nothing, outside a desktop session.
func Start(dir string, getenv func(string) string, rejectedSince func() time.Time, logger *slog.Logger) *Notifier {
	bus := sessionBus(getenv)
	if bus == "" {
		return nil
	}
	ctx, stop := context.WithCancel(context.Background())
	n := &Notifier{desktop: desktop{bus}, dir: dir, logger: logger, stop: stop}
	n.running.Go(func() { n.run(ctx, rejectedSince) })
	return n
}

// Follow takes in how a change has ended. It does not wait.
func (n *Notifier) Follow(o journal.Outcome) {
	switch {
	case n == nil || o.Err == nil:
	case o.ConflictOf != "":
		n.note(conflict, o.ConflictOf)
	case o.Kept || o.Unwatched: // a program that waited may be one that ignores what close returns
		n.note(refusal, o.Path)
	}
}

// Close sends what is still untold.
func (n *Notifier) Close() {
	if n != nil {
		n.stop()
		n.running.Wait()
	}
}

func (n *Notifier) note(k kind, name string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	s, now := &n.spells[k], time.Now()
	if now.Sub(s.last) > sameSpell {
		*s = spell{seen: map[string]bool{}}
	}
	if s.last = now; s.untoldSince.IsZero() {
		s.untoldSince = now
	}
	if !s.seen[name] && len(s.names) < namesShown {
		s.names = append(s.names, name)
	}
	s.seen[name] = true
}

func (n *Notifier) run(ctx context.Context, rejectedSince func() time.Time) {
	var told time.Time
	for ending := false; !ending; {
		select {
		case <-time.After(tick):
		case <-ctx.Done():
			ending = true
		}
		// A password that is renewed at once is no news.
		if since := rejectedSince(); !since.IsZero() && !since.Equal(told) && time.Since(since) >= lull {
			told = since
			n.note(rejectedLogin, "")
		}
		for k := range kinds {
			n.tell(k, ending || k == rejectedLogin)
		}
	}
}

func (n *Notifier) tell(k kind, atOnce bool) {
	m, due := n.take(k, atOnce)
	if !due {
		return
	}
	id, err := n.desktop.show(m)
	if err != nil {
		n.logger.Info("cannot send a desktop notification", "about", m.summary, "err", err)
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	n.spells[k].id = id
}

func (n *Notifier) take(k kind, atOnce bool) (m message, due bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	s := &n.spells[k]
	if s.untoldSince.IsZero() || !atOnce && time.Since(s.last) < lull && time.Since(s.untoldSince) < longestDelay {
		return m, false
	}
	s.untoldSince = time.Time{}
	files := strings.Join(s.names, ", ")
	if more := len(s.seen) - len(s.names); more > 0 {
		files += fmt.Sprintf(" and %d more", more)
	}
	place := filepath.Base(n.dir)
	switch m.replaces = s.id; k {
	case conflict:
		m.summary = termtext.Count(len(s.seen), "conflict") + " in " + place
		m.body = "Someone else also changed " + files + ". Both versions are kept; see davfs conflicts."
	case refusal:
		m.summary = termtext.Count(len(s.seen), "change") + " refused in " + place
		m.body = "Not saved on the server: " + files + ". See davfs status; davfs recover has any content."
	default:
		m.summary = "The server rejects the login for " + place
		m.body = "Nothing in " + n.dir + " reaches the server until the password is renewed; see davfs status."
	}
	return m, true
}
