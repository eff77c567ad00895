package prefetch

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/davfs/davfs/internal/base/davpath"
)

const (
	near = 20 * time.Millisecond
	far  = 150 * time.Millisecond
	mib  = 1 << 20
)

// crypto is Go's src/crypto, with 1,168 files in 110 folders.
func crypto(t *testing.T) recording { return load(t, "testdata/crypto.gz") }

// needs is the number of files and folders that the programs use. Without guesses, each is a round trip.
func needs(programs ...program) float64 {
	used := map[string]bool{}
	for _, c := range slices.Concat(programs...) {
		if c.kind != 's' {
			used[c.path] = true
		}
		for dir := range davpath.Ancestors(c.path) {
			used[dir] = true
		}
	}
	return float64(len(used))
}

func wantAtMost[T int | int64 | float64](t *testing.T, what string, got, most T) {
	t.Helper()
	if got > most {
		t.Errorf("%s: %v, want at most %v", what, got, most)
	}
}

// wantFull wants the connections to have been busy with what the programs need, once those had shown a pattern.
func wantFull(t *testing.T, got counts, needs float64) {
	t.Helper()
	const learning = 16
	wantAtMost(t, "round trips waited", got.waited, learning+1.2*needs/(connections-1))
	wantAtMost(t, "requests", float64(got.lists+got.fetches), learning+1.25*needs)
}

func wantModest(t *testing.T, got counts) {
	t.Helper()
	wantAtMost(t, "bytes fetched and never read", got.fetched-got.read, got.read/4+32*mib)
}

// album is a folder of files of one size, and their paths in the order of their names.
func album(into tree, dir string, files int, size int64) (paths []string) {
	for i := range files {
		paths = append(paths, fmt.Sprintf("%s/%05d.jpg", dir, i))
		into.add(paths[i], size, false)
	}
	return paths
}

func TestRealProgramsKeepTheConnectionsFull(t *testing.T) {
	r := crypto(t)
	for _, name := range []string{"find", "grep", "grep-include", "rsync", "cp", "sorted", "dictionary", "os.walk", "levels"} {
		for _, link := range []time.Duration{near, far} {
			t.Run(fmt.Sprint(name, " at ", link), func(t *testing.T) {
				wantFull(t, newMount(r.tree, link).play(r.programs[name]), needs(r.programs[name]))
			})
		}
	}
}

func TestNoOrderAtAll(t *testing.T) {
	r := crypto(t)
	shuffled := r.programs["shuffled"].within("tree/internal/fips140")
	wantAtMost(t, "round trips waited", newMount(r.tree, near).play(shuffled).waited, needs(shuffled)/6)
}

func TestListMadeLongBefore(t *testing.T) {
	r := crypto(t)
	for _, age := range []time.Duration{3 * time.Second, time.Hour} {
		m := newMount(r.tree, near)
		m.play(r.programs["find"])
		wantFull(t, m.play(slices.Concat(rest(age), r.programs["sorted"])), needs(r.programs["sorted"]))
	}
}

func TestTwoProgramsAtOnce(t *testing.T) {
	r := crypto(t)
	for name, both := range map[string][]program{
		"apart":      {r.programs["grep"].within("tree/internal"), r.programs["sorted"].within("tree/tls", "tree/x509")},
		"interwoven": {r.programs["grep"], r.programs["sorted"]},
		"in step":    {r.programs["rsync"], r.programs["rsync"]},
	} {
		t.Run(name, func(t *testing.T) { wantFull(t, newMount(r.tree, near).play(both...), needs(both...)) })
	}
}

func TestWorkersThatShareAList(t *testing.T) {
	r := crypto(t)
	sorted := r.programs["sorted"]
	for _, workers := range [][]program{sorted.shared(2, 5), sorted.shared(4, 1)} {
		wantFull(t, newMount(r.tree, far).play(workers...), needs(sorted))
	}
}

func TestPausesOfSeconds(t *testing.T) {
	r := crypto(t)
	sorted := r.programs["sorted"]
	// After a pause, what is known is too old for an open, which costs one round trip.
	const every = 20
	got := newMount(r.tree, far).play(sorted.pausing(every, 5*time.Second))
	wantAtMost(t, "round trips waited", got.waited, 20+1.5*float64(len(sorted))/every)

	photos := tree{}
	slow := calls('f', album(photos, "a", 50, mib)...).pausing(1, 3*time.Second)
	got = newMount(photos, far).play(slow)
	wantAtMost(t, "round trips waited by a slow program", got.waited, 50+10)
	wantAtMost(t, "its listings", got.lists, 50+10)
}

func TestFilesOfAFewMiB(t *testing.T) {
	for _, size := range []int64{3 * mib / 2, 5 * mib} {
		photos := tree{}
		got := newMount(photos, near).play(calls('f', album(photos, "a", 100, size)...))
		alone := 100 * float64(1+size/perRoundTrip)
		wantAtMost(t, "round trips waited", got.waited, alone/3)
		wantAtMost(t, "bytes fetched", got.fetched, 100*size)
	}
}

func TestGuessesDoNotFloodANarrowLink(t *testing.T) {
	photos := tree{}
	reader := calls('f', album(photos, "a", 100, mib)...)
	m := newMount(photos, near)
	m.perSecond = mib
	wantAtMost(t, "the longest wait in seconds", m.play(reader).longestWait.Seconds(), firstInFlight/mib+2)
}

func TestOpensFindTheirListingFresh(t *testing.T) {
	r := crypto(t)
	m := newMount(r.tree, near)
	m.play(r.programs["sorted"])
	// All the content is there, so only listings are left to wait for. A program this slow outlives several.
	got := m.play(slices.Concat(rest(time.Minute), r.programs["sorted"].pausing(1, 5*time.Millisecond)))
	wantAtMost(t, "round trips waited", got.waited, 12)
}

func TestHugeFolderIsCheckedNameByName(t *testing.T) {
	huge := tree{}
	paths := album(huge, "a", maxRelisted+1, 100)[:1500]
	got := newMount(huge, near).play(calls('f', paths...))
	wantAtMost(t, "round trips waited", got.waited, float64(len(paths))/5)
}

func TestStaleAncestorsAreAskedTogether(t *testing.T) {
	const path = "a/b/c/d/e/f/g/h/file"
	deep := tree{}
	deep.add(path, 1, false)
	album(deep, "a/b/other", 5, 1)
	m := newMount(deep, near)
	wantAtMost(t, "listings at first", m.play(calls('f', path)).lists, 9)
	for _, between := range []program{nil, calls('d', "a/b")} {
		m.play(slices.Concat(rest(11*time.Second), between))
		got := m.play(slices.Concat(rest(11*time.Second), calls('f', path)))
		wantAtMost(t, "round trips waited", got.waited, 1)
		wantAtMost(t, "listings", got.lists, 9)
	}
}

func TestFoldersOfLastTimeAreAskedTogether(t *testing.T) {
	// In the one, git ignores most folders. The other has 554 files, and its .git has 242 folders.
	for _, r := range []recording{crypto(t), load(t, "testdata/repository.gz")} {
		status := r.programs["git-status"]
		m := newMount(r.tree, 100*time.Millisecond)
		m.play(status)
		// After two seconds only the missing names are asked for again, so the pattern shows later.
		for _, again := range []struct {
			after time.Duration
			waits float64
		}{{11 * time.Second, 8}, {2 * time.Second, 11}, {time.Hour, 8}} {
			got := m.play(slices.Concat(rest(again.after), status))
			wantAtMost(t, fmt.Sprint("round trips waited after ", again.after), got.waited, again.waits)
			wantAtMost(t, "listings", float64(got.lists), 2*needs(status))
			wantAtMost(t, "bytes fetched", got.fetched, 64<<10)
		}
	}
}

func TestAFewFilesOrOnlyStatsDownloadNothingMore(t *testing.T) {
	r := crypto(t)
	three := r.programs["sorted"].within("tree/tls")[:3]
	for name, c := range map[string]struct{ before, program program }{
		"three files":           {nil, three},
		"again and again":       {nil, slices.Repeat(slices.Concat(three, rest(1500*time.Millisecond)), 10)},
		"after a walk":          {r.programs["find"], three},
		"after another program": {r.programs["grep"].within("tree/internal"), three},
	} {
		t.Run(name, func(t *testing.T) {
			m := newMount(r.tree, near)
			m.play(c.before)
			wantAtMost(t, "downloads", m.play(c.program).fetches, 3)
		})
	}
	wantAtMost(t, "downloads for stats", newMount(r.tree, near).play(r.programs["find"], r.programs["git-status"]).fetches, 0)
}

func TestWasteIsBounded(t *testing.T) {
	photos := tree{}
	var firstFew, everySeventh program
	for i := range 20 {
		paths := album(photos, fmt.Sprint("album", 10+i), 50, 2*mib)
		firstFew = append(firstFew, calls('f', paths[:5]...)...)
		for some := range slices.Chunk(paths, 7) {
			everySeventh = append(everySeventh, calls('f', some[0])...)
		}
	}
	wantModest(t, newMount(photos, near).play(firstFew))
	wantModest(t, newMount(photos, near).play(everySeventh))
}

func TestOnlyWhatIsWantedIsGuessed(t *testing.T) {
	photos := tree{}
	got := newMount(photos, near).play(calls('h', album(photos, "a", 200, 4*mib)...))
	wantAtMost(t, "bytes fetched for a program that reads heads", got.fetched, got.read)
	wantFull(t, got, 200)

	r := crypto(t)
	got = newMount(r.tree, near).play(r.programs["grep"].within("tree/tls"))
	wantAtMost(t, "bytes fetched for a program that stays in one folder", got.fetched, got.read)

	r = load(t, "testdata/repository.gz")
	m := newMount(r.tree, near)
	m.play(r.programs["git-status"])
	wantAtMost(t, "folders listed, of 299", len(m.listings), 150)
}

func TestSiblingsAreGuessedFromTheThirdOn(t *testing.T) {
	albums := tree{}
	var first []program
	for i := range 20 {
		first = append(first, calls('f', album(albums, fmt.Sprint("album", 10+i), 10, 100)...))
	}
	wantAtMost(t, "downloads for two folders", newMount(albums, near).play(slices.Concat(first[:2]...)).fetches, 20)
	if got := newMount(albums, near).play(slices.Concat(first[:3]...)); got.fetches <= 30 {
		t.Errorf("three folders led to %d downloads", got.fetches)
	}
	m := newMount(albums, near)
	m.predictor.Changed(m.now, "album10/new")
	wantAtMost(t, "downloads for three that are worked on", m.play(slices.Concat(first[:3]...)).fetches, 30)
}

func TestWrongGuessesExpire(t *testing.T) {
	r := crypto(t)
	wrong := album(r.tree, "photos", 100, 200<<10)
	m := newMount(r.tree, near)
	m.hangs = func(g *Guess) bool { return slices.Contains(wrong[20:], g.Path) }
	if m.play(calls('f', wrong[:20]...)); len(m.transfers) < connections*3/4 {
		t.Fatalf("only %d guesses hang", len(m.transfers))
	}
	wantFull(t, m.play(slices.Concat(rest(3*time.Second), r.programs["grep"])), needs(r.programs["grep"]))
}

func TestAFewFoldersDownOnePathEarnFewListings(t *testing.T) {
	got := newMount(crypto(t).tree, near).play(calls('d', "tree", "tree/internal", "tree/internal/fips140", "tree/internal/fips140/aes"))
	wantAtMost(t, "listings", got.lists, 16)
}

func TestAProgramThatLoadsItsOwnFilesEarnsFewGuesses(t *testing.T) {
	r := load(t, "testdata/npm.gz")
	got := newMount(r.tree, near).play(r.programs["start"])
	wantAtMost(t, "requests", float64(got.lists+got.fetches), 1.5*needs(r.programs["start"]))
}
