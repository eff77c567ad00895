// Package faults_test runs programs on two mounts while connections break, locks expire, the quota
// fills and daemons are killed, then checks that nothing was lost. See docs/reliability.md.
package faults_test

import (
	"bytes"
	"errors"
	"flag"
	"maps"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver"
	"github.com/davfs/davfs/internal/test/testserver/proxy"
)

var (
	leastFaults = flag.Int("faults", 50, "least number of faults in each run, kills included")
	leastKills  = flag.Int("kills", 4, "least number of kills in each run")
	seed        = flag.Uint64("seed", 1, "seed for the programs and the faults; timing still varies")
)

func TestMain(m *testing.M) {
	if flag.Parse(); testing.Short() {
		return // every test here is slow, and so is building the binary
	}
	os.Exit(testmount.Main(m))
}

func TestNothingIsLost(t *testing.T) {
	t.Parallel()
	for _, kind := range []testserver.Kind{testserver.Embedded, testserver.Apache} {
		for mode, option := range map[string]string{"default": "writeback=0", "writeback": "writeback"} {
			t.Run(string(kind)+"/"+mode, func(t *testing.T) {
				t.Parallel()
				s := newStorm(t, kind, option)
				s.blow(*seed, *leastFaults, *leastKills)
				v := s.settle()
				s.saveTimeline()
				byKind, total := s.counts()
				t.Logf("%d faults: %v", total, byKind)
				t.Logf("%d reads, %d saves that failed, %d acknowledged: %d on the server, %d superseded, %d in conflict copies, %d in recover",
					s.ledger.reads, s.ledger.failed, len(s.ledger.acknowledged), v.onServer, v.superseded, v.inConflictCopy, v.inRecover)
				if n := len(v.violations); n > 0 {
					t.Errorf("%d violations; -artifacts keeps a timeline\n%s", n, strings.Join(v.violations[:min(n, 10)], "\n"))
				}
				if aside := v.inConflictCopy + v.inRecover; mode == "default" && aside > 0 {
					t.Errorf("%d saves were acknowledged and are not under their names", aside)
				}
				byAMount := func(what string) bool { return strings.Contains(what, "on mount") }
				if !slices.ContainsFunc(slices.Collect(maps.Values(s.ledger.acknowledged)), byAMount) {
					t.Error("no save through a mount succeeded, so the run shows nothing")
				}
			})
		}
	}
}

// An oracle that cannot fail proves nothing. Here a save exists only in the journal when the daemon is killed.
func TestOracleNoticesABrokenJournal(t *testing.T) {
	t.Parallel()
	eachContentFile := func(change func(file string) error) func(string) error {
		return func(state string) error {
			files, err := filepath.Glob(state + "/content/*")
			for _, file := range files {
				err = errors.Join(err, change(file))
			}
			return err
		}
	}
	for name, c := range map[string]struct {
		damage func(state string) error
		want   string
	}{
		"intact":          {func(string) error { return nil }, ""},
		"content removed": {eachContentFile(os.Remove), "was acknowledged and is lost"},
		"records dropped": {dropRecords, "was acknowledged and is lost"},
		"content altered": {eachContentFile(flipLastByte), "is not one whole version"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newStorm(t, testserver.Embedded, "writeback")
			st := s.stations[0]
			st.Allow("content is missing")
			held := st.proxy.Always(proxy.Is(http.MethodPut), proxy.Stall())
			// This seed's save has no fsync, which would wait for the server.
			p := &program{ledger: s.ledger, random: rand.New(rand.NewPCG(1, 1)), dir: st.Dir}
			p.saveInPlace(ownName(0, 0))
			if len(s.ledger.acknowledged) != 1 {
				t.Fatal("the save was not acknowledged")
			}
			s.crash(st, func() {
				held.Remove()
				testenv.Check(t, c.damage(stateDir(t, st.Mount)))
			})
			violations := strings.Join(s.settle().violations, "\n")
			if !strings.Contains(violations, c.want) || c.want == "" && violations != "" {
				t.Errorf("the oracle says %q, want %q", violations, c.want)
			}
		})
	}
}

// dropRecords leaves only the journal's version and header, as if no change had ever been written to it.
func dropRecords(state string) error {
	log, err := os.ReadFile(state + "/journal")
	lines := bytes.SplitAfter(log, []byte("\n"))
	return errors.Join(err, os.WriteFile(state+"/journal", slices.Concat(lines[:min(2, len(lines))]...), 0o600))
}

func flipLastByte(file string) error {
	content, err := os.ReadFile(file)
	if err != nil || len(content) == 0 {
		return err
	}
	content[len(content)-1] ^= 1
	return os.WriteFile(file, content, 0o600)
}
