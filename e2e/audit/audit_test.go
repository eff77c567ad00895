// Package audit looks for losses that nobody has listed.
//
// A program makes random calls on the filesystem, without a kernel. The wire to the server is
// mutated at random: any status for any other, any earlier reply again, a redirect to any path, a
// shortened body, a name that some methods read as another, a stripped prefix. Beside the server an
// auditor knows its true content and the program's calls. A call may fail. A seed fails if
//
//   - a request takes bytes from a file that no call named;
//   - a request destroys bytes that no call gave up, or before their replacement is on the server;
//   - a save is acknowledged and is not there;
//   - a call does not return.
//
// # What the wire does not do
//
// The wire may tell any lie that a client could survive by making each change conditional, looking
// before and after it, and stopping where the evidence disagrees. It does not take away the last
// evidence, since then no client could be safe. So:
//
//  1. Conditions reach the server, and are judged on what the request really hits: a name that is
//     misread is misread in the If header too.
//  2. A folder has no version to make a condition of. So the name of an existing folder is not
//     misread by DELETE, MOVE or COPY, and a folder that a call removes or replaces if it is empty
//     is not shown by an earlier listing of itself.
//  3. PROPFIND does not misread a name just as a change does. That would be a second name for the file.
//  4. The first connection is not redirected, since where it ends is the mount.
//
// One lie is told but partly excused. An upload that is shortened and stored has done its damage
// before any client can know. The request is judged as it was sent; the save must then not be
// acknowledged, and what was cut off must be stored again or kept.
//
// Each seed runs on a clock of its own (see [testing/synctest]), so waiting costs nothing.
package audit

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"runtime"
	"runtime/debug"
	"testing"
	"testing/synctest"
)

var (
	seedCount = flag.Uint64("seeds", quickSeeds, "how many seeds to run")
	firstSeed = flag.Uint64("seed", 1, "the first seed")
	traceSize = flag.Int("trace", 30, "how many lines of a failed seed's trace to print")
)

const (
	stepsPerSeed = 24
	quickSeeds   = 24
)

// seedsThatFoundALoss are part of the quick run, each for a kind that the first seeds do not reach.
var seedsThatFoundALoss = []uint64{122, 628, 637, 680, 901, 943, 1097, 1585, 1785, 1863, 1890}

func TestNoMutationCausesALoss(t *testing.T) {
	// The collector runs the filesystem's clean-ups outside the seed's clock, which synctest forbids
	// while it is open. So garbage is collected only between seeds, and they run one at a time.
	defer debug.SetGCPercent(debug.SetGCPercent(-1))
	var all []uint64
	for seed := *firstSeed; seed < *firstSeed+seeds(); seed++ {
		all = append(all, seed)
	}
	if *firstSeed == 1 && *seedCount == quickSeeds && !testing.Short() {
		all = append(all, seedsThatFoundALoss...)
	}
	for _, seed := range all {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			defer runtime.GC()
			defer func() {
				// This is how synctest tells of goroutines that never end. Other seeds can go on.
				if stuck := recover(); stuck != nil {
					t.Errorf("seed %d: %v", seed, stuck)
				}
			}()
			synctest.Test(t, func(t *testing.T) { runSeed(t, seed) })
		})
	}
}

func runSeed(t *testing.T, seed uint64) {
	random := rand.New(rand.NewPCG(seed, 0))
	a := newAuditor(t, firstFiles(random))
	w := newWire(a, random)
	p := newProgram(t, a, w, random)
	for range stepsPerSeed {
		if a.finding() == "" {
			p.step()
		}
	}
	p.finish()
	if finding := a.finding(); finding != "" {
		t.Errorf("seed %d: %s\nmount: %v\n%v%s\nreplay: go test ./e2e/audit -seeds 1 -seed %d",
			seed, finding, p, w, a.trace.last(*traceSize), seed)
	}
}

func pick[T interface{ ~int | ~string }](random *rand.Rand, from ...T) T {
	return from[random.IntN(len(from))]
}

func oneIn(random *rand.Rand, n int) bool { return random.IntN(n) == 0 }
