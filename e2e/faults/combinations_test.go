package faults_test

import (
	"errors"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/davfs/davfs/internal/mount/control"
	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver"
	"github.com/davfs/davfs/internal/test/testserver/quirks"
)

var (
	combinations = flag.Uint64("combinations", 8, "number of servers to draw; their seeds count up from -seed")
	switches     = flag.String("switches", "", `the server's switches, joined by "+", instead of drawn ones; "+" is none`)
)

const rounds = 30

func TestNothingIsLostOnAnyServer(t *testing.T) {
	t.Parallel()
	for i := range *combinations {
		seed := *seed + i
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			quirk := quirks.Draw(rand.New(rand.NewPCG(seed, 0)))
			if *switches != "" {
				var err error
				quirk, err = quirks.Parse(*switches)
				testenv.Check(t, err)
			}
			t.Cleanup(func() {
				if t.Failed() {
					t.Logf("replay: go test ./e2e/faults -run OnAnyServer -combinations 1 -seed %d -switches %s", seed, "+"+quirk.Name)
				}
			})
			g := newGame(t, quirk, rand.New(rand.NewPCG(seed, 1)))
			for range rounds {
				g.round()
			}
			g.finish()
		})
	}
}

// game is two mounts and a plain client that take turns on an odd server, each straight after the last.
// Only where a lock or a condition can protect them do they also write at the same moment.
type game struct {
	t       *testing.T
	random  *rand.Rand
	server  *testserver.Server
	ledger  *ledger
	players []*player
	// guarded means that davfs has a way to close the gap between its look and its write.
	guarded bool
	// tree is what the server had after the last round.
	tree testserver.Tree
}

// turn is what one round means to do.
type turn struct {
	// touched has the names that may change. With a folder go its members.
	touched []string
	// want is the server's tree if nothing fails, or nil if that depends on timing.
	want testserver.Tree
	// excused means that a step may fail, though it must lose nothing.
	excused bool
}

func newGame(t *testing.T, quirk quirks.Quirk, random *rand.Rand) *game {
	g := &game{t: t, random: random, ledger: newLedger()}
	g.server = quirk.Watched(func(line string) { g.tell("    %s", line) }).Start(t)
	g.ledger.limits = quirk.Limits
	useLocks := random.IntN(5) > 0
	g.guarded = useLocks && !quirk.NoLocks || !quirk.LooseConditions
	g.furnish()
	for i := range 2 {
		p := &player{game: g, home: fmt.Sprintf("home%d/", i), fresh: random.IntN(2) == 0, writeback: random.IntN(2) == 0}
		options := []string{"timeout=10", "file_refresh=600", "dir_refresh=600"}
		if p.fresh {
			options = []string{"timeout=10", "file_refresh=0", "dir_refresh=0"}
		}
		if p.writeback {
			options = append(options, "writeback")
		}
		if p.locks = useLocks && !quirk.NoLocks; !useLocks {
			options = append(options, "use_locks=0")
		}
		p.name = fmt.Sprint("mount ", i)
		p.mount = testmount.New(t, g.server, options...).Allow(".")
		var err error
		p.control, err = control.Find(p.mount.Dir)
		testenv.Check(t, err)
		g.players = append(g.players, p)
	}
	return g
}

// furnish stores the first files. Some are old, since davfs treats a young version differently.
func (g *game) furnish() {
	names := append(sharedNames(), logName)
	for _, home := range []string{"home0/", "home1/"} {
		for _, name := range []string{"a", "why/notes", "d/notes", "t", "a%20b", "a;b", "why?/notes"} {
			names = append(names, home+name)
		}
	}
	for _, name := range names {
		d := g.newDocument(name)
		g.server.Put(g.t, name, string(d.bytes()))
		g.noteSave(d, name+" at the start", nil)
		if g.random.IntN(2) == 0 {
			testenv.Check(g.t, os.Chtimes(g.server.Local(name), time.Time{}, time.Now().Add(-time.Duration(d.History[0])*time.Hour)))
		}
	}
	g.tree = g.snapshot()
}

func sharedNames() []string { return []string{"shared-0", "shared-1", "shared- 2"} }

func (g *game) newDocument(name string) document {
	d := document{Filler: 5000, Steady: g.random.IntN(3) > 0}
	if isLog(name) {
		d = document{}
	} else if g.random.IntN(10) == 0 {
		d.Filler = 300_000 // it takes several requests to read
	}
	return d.then(g.ledger.newID())
}

func (g *game) tell(format string, args ...any) { g.ledger.timeline.note(format, args...) }

func (g *game) fail(format string, args ...any) {
	g.t.Helper()
	lines := g.ledger.timeline.save(g.t)
	g.t.Fatalf("%s\n%s\n%s\n-artifacts keeps the whole timeline, which ends:\n%s", fmt.Sprintf(format, args...),
		g.players[0].mount.Options, g.players[1].mount.Options, strings.Join(lines[max(0, len(lines)-40):], "\n"))
}

func (g *game) snapshot() testserver.Tree {
	tree := testserver.Tree{}
	for name, content := range g.server.Tree(g.t) {
		if !g.ledger.isLitter(name) {
			tree[name] = g.ledger.asSaved(content)
		}
	}
	return tree
}

// round lets someone act, waits until all is delivered, and judges what has changed on the server.
func (g *game) round() {
	now := &turn{want: maps.Clone(g.tree)}
	p := g.players[g.random.IntN(2)]
	var err error
	switch n := g.random.IntN(20); {
	case n < 7:
		err = p.workAtHome(now)
	case n < 15:
		err = p.workOnShared(now)
	case n < 18 || !g.guarded:
		name := pick(g.random, append(sharedNames(), logName))
		now.touched, now.want = []string{name}, nil
		g.savePlainly(name)
	default:
		g.crowd(now)
	}
	for _, p := range g.players {
		err = errors.Join(err, p.sync())
	}
	if err := testenv.Poll(g.unlocked); err != nil {
		g.fail("%v", err)
	}
	before := g.tree
	g.tree = g.snapshot()
	g.judgeRound(now, before, err)
	if slices.ContainsFunc(now.touched, isShared) {
		time.Sleep(g.ledger.limits.Lag) // nobody could know of a file that the server denies
	}
}

func (g *game) unlocked() error {
	if locks := g.server.Embedded.Locks(); len(locks) > 0 {
		return fmt.Errorf("a lock is left on %s", locks[0].Path)
	}
	return nil
}

func (g *game) judgeRound(now *turn, before testserver.Tree, err error) {
	untouched := func(tree testserver.Tree) testserver.Tree {
		tree = maps.Clone(tree)
		maps.DeleteFunc(tree, func(name, _ string) bool {
			return slices.ContainsFunc(now.touched, func(touched string) bool {
				return strings.HasPrefix(name+"/", touched+"/") || isShared(name) && strings.HasPrefix(name, touched) && isConflictCopy(name)
			})
		})
		return tree
	}
	if diff := untouched(g.tree).Diff(untouched(before)); diff != "" {
		g.fail("a file that nobody touched has changed: %s", diff)
	}
	if len(g.ledger.violations) > 0 {
		g.fail("%s", g.ledger.violations[0])
	}
	if err != nil && !now.excused {
		g.fail("a step failed for no reason: %v", err)
	}
	if err == nil && now.want != nil {
		if diff := g.tree.Diff(now.want); diff != "" {
			g.fail("every step succeeded, but on the server %s", diff)
		}
	}
}

// crowd has everyone change one file at once.
func (g *game) crowd(now *turn) {
	name := pick(g.random, append(sharedNames(), logName))
	if _, exists := g.tree[name]; !exists {
		return
	}
	now.touched, now.want, now.excused = []string{name}, nil, true
	var running sync.WaitGroup
	for _, p := range g.players {
		running.Go(func() { _ = p.edit(&turn{want: testserver.Tree{}}, name, func() {}) }) // the ledger has the result
	}
	time.Sleep(time.Duration(g.random.IntN(5000)) * time.Microsecond)
	g.savePlainly(name)
	running.Wait()
}

// savePlainly makes the file, or adds to it. The plain client meets a well-behaved server, and overwrites nothing.
func (g *game) savePlainly(name string) {
	current := g.server.Do(g.t, "GET", name, "")
	condition, d, content := "If-None-Match: *", g.newDocument(name), ""
	if current.OK() {
		condition = "If-Match: " + current.Header.Get("ETag")
		if isLog(name) {
			content = g.ledger.asSaved(current.Body)
		} else if current.Body == "" { // someone's lock has made it
			return
		} else if read, err := g.ledger.noteRead("the plain client", name, []byte(current.Body)); err == nil {
			d = read.then(d.History[0])
		}
	}
	var err error
	if reply := g.server.Do(g.t, "PUT", name, content+string(d.bytes()), condition); !reply.OK() {
		err = fmt.Errorf("status %d", reply.Status)
	}
	g.noteSave(d, "the plain client saves "+name, err)
}

func (g *game) noteSave(d document, what string, err error) {
	g.ledger.noteSave(d.History[len(d.History)-1], what, err)
}

func (g *game) finish() {
	var mounts []*testmount.Mount
	for _, p := range g.players {
		p.mount.Daemon().Signal(syscall.SIGTERM)
		p.mount.Wait()
		mounts = append(mounts, p.mount)
	}
	if v := g.ledger.judge(g.t, g.server, mounts); len(v.violations) > 0 {
		g.fail("%s", strings.Join(v.violations, "\n"))
	}
}

func pick(random *rand.Rand, names []string) string { return names[random.IntN(len(names))] }
