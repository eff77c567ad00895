package changes

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/davfs/davfs/cache"
	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/base/task"
	"github.com/davfs/davfs/internal/fs/vfs"
)

const interval = 10 * time.Second

// model is a server and a mount in memory. The tests run on a clock of their own.
type model struct {
	t      *testing.T
	finder *Finder

	mu      sync.Mutex
	folders map[string]map[string]davclient.Resource
	cached  map[string]vfs.View
	// tagReach is how many folders above a change get a new tag.
	tagReach int
	tags     map[string]int
	// levels has the kinds of report that it gives, by whether they are deep. log is what they tell of.
	levels        map[bool]bool
	log           []string
	oldestToken   int
	forgetful     bool
	coarse        bool
	failing       map[string]error
	away          error
	verdicts      map[davclient.Shortcut]davclient.Verdict
	lists, report int
}

func run(t *testing.T, test func(*model)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		m := &model{
			t: t, folders: map[string]map[string]davclient.Resource{"": {}}, cached: map[string]vfs.View{}, tags: map[string]int{},
			failing: map[string]error{}, verdicts: map[davclient.Shortcut]davclient.Verdict{},
		}
		ctx, cancel := context.WithCancel(t.Context())
		var tasks task.Group
		defer tasks.Wait()
		defer cancel()
		m.finder = New(ctx, m, m, interval, &tasks)
		test(m)
	})
}

func (m *model) with(do func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	do()
}

// set saves a file, or with no version removes a name.
func (m *model) set(path, version string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	dir, name := davpath.Split(path)
	for each := dir; m.folders[each] == nil || each != ""; {
		above, name := davpath.Split(each)
		for _, folder := range []string{each, above} {
			if m.folders[folder] == nil {
				m.folders[folder] = map[string]davclient.Resource{}
			}
		}
		m.folders[above][name], each = davclient.Resource{Name: name, Dir: true}, above
	}
	if m.folders[dir][name] = (davclient.Resource{Name: name, ETag: version, ModTime: time.Now()}); version == "" {
		delete(m.folders[dir], name)
		maps.DeleteFunc(m.folders, func(folder string, _ map[string]davclient.Resource) bool { return davpath.Within(folder, path) })
	}
	for i, above := range slices.Collect(davpath.Ancestors(path)) {
		if i < m.tagReach {
			m.tags[above]++
		}
	}
	if !m.forgetful {
		m.log = append(m.log, path)
	}
}

// grow makes a tree of 111 folders below "t".
func (m *model) grow() {
	for i := range 200 {
		m.set(fmt.Sprintf("t/%d/%d/f%d", i%10, i%100, i), "1")
	}
}

func (m *model) tag(folder string) string {
	if m.tagReach == 0 {
		return ""
	}
	return strconv.Itoa(m.tags[folder])
}

func (m *model) Look(_ context.Context, path string, since time.Time, _ bool) (vfs.View, error) {
	time.Sleep(time.Millisecond)
	m.mu.Lock()
	defer m.mu.Unlock()
	if view, ok := m.cached[path]; ok && !view.Time.Before(since) {
		return view, nil
	}
	if m.away != nil {
		return vfs.View{}, m.away
	}
	if m.lists++; m.failing[path] != nil {
		return vfs.View{}, m.failing[path]
	}
	view := vfs.View{Time: time.Now(), Tag: m.tag(path)}
	dir, name := davpath.Split(path)
	if res, ok := m.folders[dir][name]; ok {
		view.Self = new(vfs.MemberOf("", &res))
	}
	if m.folders[path] != nil {
		members := slices.Collect(maps.Values(m.folders[path]))
		for i := range members {
			res := &members[i]
			if res.Unsettled = m.coarse && time.Since(res.ModTime) < Settling; res.Dir {
				res.ETag = m.tag(davpath.Join(path, res.Name))
			}
			view.Members = append(view.Members, vfs.MemberOf(res.Name, res))
		}
		view.Self, view.Listing = &vfs.Member{State: vfs.State{Dir: true}}, cache.NewListing(view.Time, members)
	}
	m.cached[path] = view
	return view, nil
}

func (*model) TryFolderTags(context.Context) {}

func (m *model) Changes(_ context.Context, folder, token string, deep bool) (paths []string, next string, err error) {
	time.Sleep(time.Millisecond)
	m.mu.Lock()
	defer m.mu.Unlock()
	m.report++
	from, _ := strconv.Atoi(token)
	if !m.levels[deep] || token != "" && from < m.oldestToken {
		return nil, "", davclient.ErrUnsupported
	}
	for _, path := range m.log[from:] {
		if dir, _ := davpath.Split(path); token != "" && (dir == folder || deep && davpath.Within(dir, folder)) {
			paths = append(paths, path)
		}
	}
	return paths, strconv.Itoa(len(m.log)), nil
}

func (m *model) AwayCause() (err error) {
	m.with(func() { err = m.away })
	return err
}

func (m *model) Trust(s davclient.Shortcut) (v davclient.Verdict) {
	m.with(func() { v = m.verdicts[s] })
	return v
}

func (m *model) Judge(s davclient.Shortcut, held bool) {
	verdict := map[bool]davclient.Verdict{true: davclient.Proved, false: davclient.Disproved}[held]
	m.with(func() { m.verdicts[s] = max(m.verdicts[s], verdict) })
}

func (m *model) follow(root string) *Follower {
	m.t.Helper()
	w := m.finder.Follow(root)
	if err := w.Await(m.t.Context(), true); err != nil {
		m.t.Fatal(err)
	}
	return w
}

// requestsIn lets time pass.
func (m *model) requestsIn(d time.Duration) (lists, reports int) {
	m.with(func() { m.lists, m.report = 0, 0 })
	time.Sleep(d)
	m.with(func() { lists, reports = m.lists, m.report })
	return lists, reports
}

// wantAfter lets some intervals pass, and checks all that each follower has been told.
func (m *model) wantAfter(intervals int, want string, followers ...*Follower) {
	m.t.Helper()
	time.Sleep(time.Duration(intervals)*interval + time.Second)
	for _, w := range followers {
		found, err := w.Take()
		var lines []string
		for _, change := range found {
			lines = append(lines, string(change.Event)+" "+change.Path)
		}
		if got := strings.Join(lines, ", "); got != want || err != nil {
			m.t.Fatalf("%q was told %q, %v; want %q", w.root, got, err, want)
		}
	}
}

func (m *model) wantVerdict(s davclient.Shortcut, want davclient.Verdict) {
	m.t.Helper()
	if got := m.Trust(s); got != want {
		m.t.Fatalf("the shortcut is %v, want %v", got, want)
	}
}

func TestEachChangeIsToldOnceToThoseItConcerns(t *testing.T) {
	run(t, func(m *model) {
		m.set("a/b/f", "1")
		m.set("a/g", "1")
		m.set("outside", "1")
		outer, inner, file := m.follow("a"), m.follow("a/b"), m.follow("a/b/f")
		m.set("outside", "2")
		m.wantAfter(1, "", outer, inner, file)
		m.set("a/b/f", "2")
		m.wantAfter(1, "changed a/b/f", outer, inner, file)
		m.set("a/new/deep/h", "1")
		m.wantAfter(1, "created a/new, created a/new/deep, created a/new/deep/h", outer)
		m.set("a/b", "")
		m.wantAfter(1, "removed a/b/f, removed a/b", outer, inner)
		m.wantAfter(0, "removed a/b/f", file)
		m.set("a/b", "now a file")
		m.wantAfter(1, "created a/b", outer, inner)
		inner.Close()
		file.Close()
		m.set("a/b", "")
		m.set("a/b/f", "3")
		m.wantAfter(1, "removed a/b, created a/b, created a/b/f", outer)
	})
}

func TestFollowersShareRequestsAndNobodyMakesNone(t *testing.T) {
	run(t, func(m *model) {
		m.set("a/b/f", "1")
		first := m.follow("a")
		time.Sleep(interval * 3 / 2)
		alone, _ := m.requestsIn(10 * interval)
		second, third := m.follow("a"), m.follow("a/b")
		if together, _ := m.requestsIn(10 * interval); alone != 20 || together != alone {
			m.t.Fatalf("two folders took %d listings in ten intervals for one follower, and %d for three", alone, together)
		}
		for _, w := range []*Follower{first, second, third} {
			w.Close()
		}
		if lists, reports := m.requestsIn(time.Hour); lists+reports > 0 {
			m.t.Fatalf("%d requests with nothing followed", lists+reports)
		}
	})
}

func TestAFailedListingRemovesNothingAndAnOutageIsQuiet(t *testing.T) {
	run(t, func(m *model) {
		m.set("a/b/f", "1")
		w := m.follow("a")
		for _, err := range []error{davclient.ErrPartialListing, davclient.ErrNotFound, davclient.ErrDenied} {
			m.with(func() { m.failing["a/b"] = err })
			m.wantAfter(2, "", w)
			if p := w.Picture(); !errors.Is(p.Err, err) || len(p.Files) != 1 || time.Since(p.AsOf) < interval {
				m.t.Fatalf("after %v: %+v", err, p)
			}
		}
		m.with(func() { m.away, m.failing = davclient.ErrUnreachable, nil })
		m.set("a/b/f", "2")
		if lists, reports := m.requestsIn(time.Hour); lists+reports > 0 {
			m.t.Fatalf("%d requests in an outage", lists+reports)
		}
		m.with(func() { m.away = nil })
		time.Sleep(awayPoll)
		m.wantAfter(0, "changed a/b/f", w)
	})
}

func TestAYoungVersionIsToldOnceItCanNoLongerHideASave(t *testing.T) {
	run(t, func(m *model) {
		m.coarse = true
		w := m.follow("")
		time.Sleep(interval - time.Second/2)
		m.set("f", "same second")
		m.wantAfter(0, "", w)
		time.Sleep(Settling)
		m.wantAfter(0, "created f", w)
		// One that never rests is not kept back for ever.
		for i := range 20 {
			m.set("f", strconv.Itoa(i))
			time.Sleep(time.Second)
		}
		if found, _ := w.Take(); len(found) == 0 {
			m.t.Fatal("a busy file was never told of")
		}
	})
}

// cycle is how many intervals the budget needs for all of grow's folders, with room for the hot ones.
const cycle = 16

func TestALargeTreeKeepsToTheBudgetAndMissesNothing(t *testing.T) {
	run(t, func(m *model) {
		m.grow()
		w := m.follow("t")
		time.Sleep(interval * 5 / 2)
		const intervals = 60
		if lists, reports := m.requestsIn(intervals * interval); lists+reports > intervals*Budget {
			m.t.Fatalf("%d requests in %d intervals", lists+reports, intervals)
		}
		m.set("t/7/7/f7", "2")
		m.wantAfter(cycle, "changed t/7/7/f7", w)
	})
}

func (m *model) wantCheapIdling() {
	m.t.Helper()
	const intervals = 60
	time.Sleep(interval / 2)
	if lists, reports := m.requestsIn(intervals * interval); lists+reports > intervals+intervals/auditEvery+1 {
		m.t.Fatalf("%d listings and %d reports in %d idle intervals", lists, reports, intervals)
	}
}

func TestFolderTagsAreUsedOnceProvedAndUntilContradicted(t *testing.T) {
	run(t, func(m *model) {
		m.tagReach = 100
		m.grow()
		w := m.follow("t")
		m.wantAfter(cycle, "", w)
		m.wantVerdict(davclient.FolderTags, davclient.Unknown)
		m.set("t/7/7/f7", "2")
		m.wantAfter(3, "changed t/7/7/f7", w) // hints lead down from the top, a level in each interval
		m.wantVerdict(davclient.FolderTags, davclient.Proved)
		m.wantCheapIdling()
		if age := time.Since(w.Picture().AsOf); age > interval {
			m.t.Fatalf("the tree is known only as of %v ago", age)
		}
		m.set("t/3/3/new", "1")
		m.wantAfter(1, "created t/3/3/new", w)

		m.with(func() { m.tagReach = 1 })
		m.set("t/4/4/f4", "2")
		m.wantAfter(112*auditEvery, "changed t/4/4/f4", w)
		m.wantVerdict(davclient.FolderTags, davclient.Disproved)
	})
}

func TestTagsThatCoverOnlyOneLevelAreNeverTrusted(t *testing.T) {
	run(t, func(m *model) {
		m.tagReach = 1
		m.set("t/a/b/f", "0")
		w := m.follow("t")
		for _, version := range []string{"1", "2", "3"} {
			m.set("t/a/b/f", version)
			m.wantAfter(1, "changed t/a/b/f", w)
		}
		m.wantVerdict(davclient.FolderTags, davclient.Disproved)
	})
}

func TestDeepReportsAreUsedOnceProvedAndOutliveTheirToken(t *testing.T) {
	run(t, func(m *model) {
		m.levels = map[bool]bool{true: true}
		m.grow()
		w := m.follow("t")
		m.wantAfter(2*cycle, "", w)
		m.set("t/7/7/f7", "2")
		m.wantAfter(cycle, "changed t/7/7/f7", w)
		m.wantVerdict(davclient.SyncReports, davclient.Proved)
		m.wantCheapIdling()
		m.set("t/3/3/f3", "")
		m.wantAfter(1, "removed t/3/3/f3", w)

		m.set("t/4/4/f4", "2")
		m.with(func() { m.oldestToken = len(m.log) })
		m.wantAfter(2*cycle, "changed t/4/4/f4", w)
		m.wantVerdict(davclient.SyncReports, davclient.Proved)
		m.wantCheapIdling()
	})
}

func TestReportsThatLeaveChangesOutAreGivenUp(t *testing.T) {
	for _, afterProof := range []bool{false, true} {
		run(t, func(m *model) {
			m.levels = map[bool]bool{true: true}
			m.set("t/a/f", "0")
			w := m.follow("t")
			m.wantAfter(3, "", w)
			patience := 1
			if afterProof {
				m.set("t/a/f", "1")
				m.wantAfter(1, "changed t/a/f", w)
				m.wantVerdict(davclient.SyncReports, davclient.Proved)
				patience = 2 * auditEvery
			}
			m.with(func() { m.forgetful = true })
			m.set("t/a/f", "2")
			m.wantAfter(patience, "changed t/a/f", w)
			m.wantVerdict(davclient.SyncReports, davclient.Disproved)
			m.set("t/a/f", "3")
			m.wantAfter(1, "changed t/a/f", w)
		})
	}
}

func TestReportsOnOneLevelSpareALargeFolderMostListings(t *testing.T) {
	run(t, func(m *model) {
		m.levels = map[bool]bool{false: true}
		for i := range reportAbove {
			m.set("t/f"+strconv.Itoa(i), "1")
		}
		w := m.follow("t")
		m.wantAfter(3, "", w)
		m.set("t/f1", "2")
		m.wantAfter(1, "changed t/f1", w)
		if lists, reports := m.requestsIn(60 * interval); lists > 60/auditEvery || lists+reports != 60 {
			m.t.Fatalf("%d listings and %d reports in 60 intervals", lists, reports)
		}
		m.set("t/f2", "")
		m.wantAfter(1, "removed t/f2", w)
		m.set("t/sub/f", "1") // which such a report leaves out
		m.wantAfter(auditEvery+1, "created t/sub, created t/sub/f", w)
		m.wantVerdict(davclient.SyncReports, davclient.Proved)
	})
}

func TestAFollowerThatTakesNothingIsToldOfItsLoss(t *testing.T) {
	run(t, func(m *model) {
		w := m.follow("")
		m.finder.locked(func() {
			for range maxUntaken + 1 {
				m.finder.tell("f", difference{}, func(string) bool { return true })
			}
		})
		if found, err := w.Take(); len(found) != maxUntaken || !errors.Is(err, ErrOverflow) {
			m.t.Fatalf("%d changes and %v", len(found), err)
		}
	})
}
