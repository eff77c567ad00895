package journal

import (
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/davfs/davfs/internal/base/report"
)

// Group is the changes that one party answers for: they can be waited for, and their mishaps told,
// apart from everyone else's. It is guarded by the journal's lock, and is not stored.
type Group struct {
	outer   *Group
	mishaps []*mishap
	// told means that its mishaps have reached the user.
	told bool
	// member is set in place of all that, for a group that only picks out her entries.
	member uint32
}

// mishap is a failure or a conflict.
type mishap struct {
	group    *Group
	failure  *report.Failure
	conflict *report.Conflict
	// lineage is that of a refused save, which a later one can make good.
	lineage uint64
}

// NewGroup makes a group within outer, which may be nil. outer answers for what it leaves untold.
func NewGroup(outer *Group) *Group { return &Group{outer: outer} }

// GroupOf stands for a member's changes, from this mount or an earlier one. It has no mishaps.
func GroupOf(member uint32) *Group { return &Group{member: member} }

// members returns those who made e, or an entry that it has absorbed. It is called with mu.
func (e *Entry) members() (found []uint32) {
	for rest := []*Entry{e}; len(rest) > 0; rest = append(rest[1:], rest[0].absorbed...) {
		if member := rest[0].asked.Member; member != 0 && !slices.Contains(found, member) {
			found = append(found, member)
		}
	}
	return found
}

// Within reports whether g is outer, or inside it. g may be nil.
func (g *Group) Within(outer *Group) bool { return g != nil && (g == outer || g.outer.Within(outer)) }

// joinGroups makes e answer to its own group, and to those of the entries that it has absorbed.
func (e *Entry) joinGroups() {
	join := func(g *Group) {
		if g != nil && !slices.Contains(e.groups, g) {
			e.groups = append(e.groups, g)
		}
	}
	join(e.asked.Group)
	for _, old := range e.absorbed {
		for _, g := range old.groups {
			join(g)
		}
	}
}

// tellGroups is called with mu.
func (e *Entry) tellGroups(m mishap) {
	for _, g := range e.groups {
		own := m
		for own.group = g; g != nil; g = g.outer {
			g.mishaps = append(g.mishaps, &own)
		}
	}
}

// makeGood forgets the refused saves whose content e has now stored. It is called with mu.
func (e *Entry) makeGood() {
	for _, g := range e.groups {
		for ; g != nil; g = g.outer {
			g.mishaps = slices.DeleteFunc(g.mishaps, func(m *mishap) bool { return m.lineage == e.blob.Lineage() })
		}
	}
}

// queuedIn is called with mu.
func (j *Journal) queuedIn(g *Group) []*Entry {
	return slices.DeleteFunc(slices.Collect(maps.Values(j.entries)), func(e *Entry) bool {
		if g.member != 0 {
			return !e.phase.queued() || !slices.Contains(e.members(), g.member)
		}
		return !e.phase.queued() || !slices.ContainsFunc(e.groups, func(own *Group) bool { return own.Within(g) })
	})
}

// SyncGroup waits for the group's entries so far. It fails only if it has to give up.
func (j *Journal) SyncGroup(ctx context.Context, g *Group) error {
	_, err := j.drain(ctx, func() []*Entry {
		j.endPauses() // they may be behind another's save
		return j.queuedIn(g)
	})
	return err
}

// DescribeGroup is Describe for one group: its backlog and uploads, and all of its mishaps.
func (j *Journal) DescribeGroup(g *Group, status *report.Status) {
	j.mu.Lock()
	defer j.mu.Unlock()
	for _, e := range j.queuedIn(g) {
		status.Backlog.Changes++
		status.Backlog.Bytes += e.bytes
		if _, sending := j.inFlight[e]; sending && e.op == Put {
			status.Transfers = append(status.Transfers, e.transfer())
		}
	}
	for _, m := range g.mishaps {
		switch {
		case m.group.told:
		case m.failure != nil:
			status.Failures = append(status.Failures, *m.failure)
		default:
			status.Conflicts = append(status.Conflicts, *m.conflict)
		}
	}
}

// MarkTold notes that the group's mishaps have reached the user, so that no Sync fails for them.
func (j *Journal) MarkTold(g *Group) {
	j.mu.Lock()
	defer j.mu.Unlock()
	for _, m := range g.mishaps {
		m.group.told = true
	}
	j.unreported = slices.DeleteFunc(j.unreported, func(u unreported) bool { return u.group.Within(g) })
}

// Graver returns the first of two mishaps, unless that is only a conflict copy and the other is not.
// A copy may be settled before anyone is told, and must not hide a refusal. first may be nil.
func Graver(first, later error) error {
	if first == nil || errors.Is(first, ErrStoredBeside) && !errors.Is(later, ErrStoredBeside) {
		return later
	}
	return first
}

// unreported is the gravest failure in a group, or outside any, that no caller has been told of.
type unreported struct {
	group *Group
	err   error
}

// leaveUnreported is called with mu.
func (j *Journal) leaveUnreported(g *Group, err error) {
	if i := slices.IndexFunc(j.unreported, func(u unreported) bool { return u.group == g }); i >= 0 {
		j.unreported[i].err = Graver(j.unreported[i].err, err)
	} else {
		j.unreported = append(j.unreported, unreported{g, err})
	}
}
