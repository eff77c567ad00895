package changes

import (
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/davfs/davfs/internal/base/report"
	"github.com/davfs/davfs/internal/fs/vfs"
)

// Settling is how long a version may stay the same through further saves.
const Settling = 2 * time.Second

// names is what followers have been told of some names.
type names struct {
	told map[string]vfs.State
	// ambiguous holds the versions that a save within the same second would not alter. They are told once
	// that is over, so that whoever then reads the file misses no save.
	ambiguous map[string]sighting
}

type sighting struct {
	vfs.State
	at time.Time
}

// difference is a change to one name.
type difference struct {
	name  string
	event report.Event
	vfs.State
}

// update takes in all the names there were at some time, and returns what is to be told. With
// baseline set, they are all old news.
func (n *names) update(entries []vfs.Member, asOf time.Time, baseline bool) (found []difference) {
	if n.told == nil {
		n.told, n.ambiguous = map[string]vfs.State{}, map[string]sighting{}
	}
	present := make(map[string]bool, len(entries))
	for _, e := range entries {
		present[e.Name] = true
		if !e.Pending && (baseline || n.due(e, asOf)) {
			found = n.tell(found, e.Name, e.State)
		}
	}
	for name, seen := range n.ambiguous {
		if _, told := n.told[name]; !present[name] && !told {
			found = n.tell(found, name, seen.State)
		}
	}
	maps.DeleteFunc(n.ambiguous, func(name string, _ sighting) bool { return !present[name] })
	for name, old := range n.told {
		if !present[name] {
			found = append(found, difference{name, report.Removed, old})
			delete(n.told, name)
		}
	}
	slices.SortStableFunc(found, func(a, b difference) int { return strings.Compare(a.name, b.name) })
	return found
}

func (n *names) due(e vfs.Member, asOf time.Time) bool {
	old, told := n.told[e.Name]
	seen, waiting := n.ambiguous[e.Name]
	switch {
	case !waiting && told && old.Alike(e.State):
		return false
	case !e.Version.Ambiguous, waiting && seen.Alike(e.State) && asOf.Sub(seen.at) >= Settling:
		delete(n.ambiguous, e.Name)
		return true
	case waiting && seen.Alike(e.State):
		return false
	}
	n.ambiguous[e.Name] = sighting{e.State, time.Now()}
	// A file that never rests must be told of too.
	return waiting && time.Since(seen.at) >= Settling
}

func (n *names) tell(found []difference, name string, now vfs.State) []difference {
	old, told := n.told[name]
	n.told[name] = now
	switch {
	case told && old.Dir == now.Dir:
		return append(found, difference{name, report.Changed, now})
	case told:
		found = append(found, difference{name, report.Removed, old})
	}
	return append(found, difference{name, report.Created, now})
}
