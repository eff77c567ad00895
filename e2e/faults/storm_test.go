package faults_test

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/http"
	"slices"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/davfs/davfs/internal/base/report"
	"github.com/davfs/davfs/internal/cli/davserver"
	"github.com/davfs/davfs/internal/fs/live"
	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver"
	"github.com/davfs/davfs/internal/test/testserver/proxy"
)

// station is a mount behind a proxy of its own.
type station struct {
	*testmount.Mount
	proxy *proxy.Faulty
	// mounted is read-locked by each program's step, so that none writes into the bare mount point.
	mounted sync.RWMutex
}

// storm is two mounts and a plain client at work on one server, and the faults that hit them.
type storm struct {
	t        *testing.T
	server   *testserver.Server
	stations []*station
	ledger   *ledger

	mu     sync.Mutex
	faults map[string]int
}

const kills = "kill -9"

func newStorm(t *testing.T, kind testserver.Kind, options ...string) *storm {
	t.Helper()
	s := &storm{t: t, server: testserver.Start(t, kind, testserver.Options{}), ledger: newLedger(), faults: map[string]int{}}
	// The larger size takes several requests to read.
	small, large := document{Filler: 2000}, document{Filler: 600_000}
	for program := range programsPerMount {
		for i, d := range []document{small, large} {
			s.server.Put(t, sharedName(program, i), string(d.then(0).bytes()))
			s.server.Put(t, ownName(program, i), string(d.then(0).bytes()))
		}
	}
	for range 2 {
		faulty, err := proxy.NewFaulty(s.server.URL)
		testenv.Check(t, err)
		t.Cleanup(faulty.Close)
		m := testmount.New(t, s.server.At(faulty.URL()), append(options, "timeout=4")...).AllowServerTrouble().Allow(live.StartingOffline)
		s.stations = append(s.stations, &station{Mount: m, proxy: faulty})
	}
	return s
}

func (s *storm) count(fault string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.faults[fault]++
}

func (s *storm) counts() (byKind map[string]int, total int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, n := range s.faults {
		total += n
	}
	return maps.Clone(s.faults), total
}

// blow runs the programs until there have been that many faults and kills.
func (s *storm) blow(seed uint64, leastFaults, leastKills int) {
	stream := uint64(0)
	newRandom := func() *rand.Rand {
		stream++
		return rand.New(rand.NewPCG(seed, stream))
	}
	ctx, stop := context.WithCancel(s.t.Context())
	var running sync.WaitGroup
	defer running.Wait()
	defer stop()
	repeat := func(rest time.Duration, step func()) {
		running.Go(func() {
			for ; ctx.Err() == nil; time.Sleep(rest) {
				step()
			}
		})
	}
	for i, st := range s.stations {
		defer st.proxy.Choose(s.requestFaults(newRandom())).Remove()
		for index := range programsPerMount {
			p := &program{ledger: s.ledger, random: newRandom(), dir: st.Dir, mount: i, index: index}
			repeat(10*time.Millisecond, func() {
				st.mounted.RLock()
				defer st.mounted.RUnlock()
				p.step()
			})
		}
	}
	plain := newRandom()
	repeat(50*time.Millisecond, func() {
		savePlainly(s.ledger, s.server.Client, sharedName(plain.IntN(programsPerMount), plain.IntN(2)))
	})

	random := newRandom()
	for round := 0; !s.t.Failed(); round++ {
		if byKind, total := s.counts(); total >= leastFaults && byKind[kills] >= leastKills {
			return
		}
		s.strike(round, s.stations[random.IntN(len(s.stations))], func() {
			time.Sleep(time.Duration(50+random.IntN(400)) * time.Millisecond)
		})
	}
}

// requestFaults breaks about one request in twenty.
func (s *storm) requestFaults(random *rand.Rand) func(proxy.Request) proxy.Fault {
	return func(proxy.Request) proxy.Fault {
		if random.IntN(20) > 0 {
			return proxy.Fault{}
		}
		var name string
		var fault proxy.Fault
		switch n := random.IntN(40); {
		case n < 8:
			name, fault = "request cut", proxy.CutRequest(random.Int64N(100_000))
		case n < 16:
			name, fault = "reply cut", proxy.CutReply(random.Int64N(100_000))
		case n < 26:
			name, fault = "reply lost", proxy.LoseReply()
		case n < 30:
			name, fault = "504 after the work was done", proxy.ReplaceReply(http.StatusGatewayTimeout)
		case n < 38:
			name, fault = "429 or 5xx", proxy.Refuse([]int{429, 500, 502, 503}[n%4], 0)
		case n < 39:
			name, fault = "429 or 5xx", proxy.Refuse(http.StatusServiceUnavailable, 1)
		default:
			name, fault = "stall", proxy.Stall()
		}
		s.count(name)
		return fault
	}
}

// strike causes one of the larger faults. They come in turn, so that even a short run has them all.
func (s *storm) strike(round int, st *station, wait func()) {
	wait()
	switch round % 10 {
	case 0, 9:
		s.crash(st, func() {})
	case 3:
		s.whileOffline(st, wait, func() { s.crash(st, func() {}) })
		s.count("offline remount")
	case 6:
		s.whileOffline(st, wait, func() { s.awaitOffline(st) }, func() { s.crash(st, func() {}) })
		s.count("offline spell")
	case 1, 4, 7:
		if expireLocks(s.t, s.server) {
			s.count("locks expired")
			s.ledger.timeline.note("all locks expired")
		}
	case 2:
		s.whileFull(st, wait)
		s.count("quota full")
	case 5, 8:
		st.proxy.SetDown(true)
		wait()
		st.proxy.SetDown(false)
		s.count("outage")
	}
}

func (s *storm) crash(st *station, whileDead func()) {
	st.Kill()
	st.mounted.Lock()
	defer st.mounted.Unlock()
	s.count(kills)
	s.ledger.timeline.note("mount %d was killed", slices.Index(s.stations, st))
	whileDead()
	st.Remount()
}

// whileOffline cuts a mount's link, and lets the programs work after each of the steps.
func (s *storm) whileOffline(st *station, wait func(), steps ...func()) {
	index := slices.Index(s.stations, st)
	s.ledger.timeline.note("mount %d lost its link", index)
	st.proxy.SetDown(true)
	for _, step := range steps {
		step()
		wait()
		wait()
	}
	st.proxy.SetDown(false)
	s.ledger.timeline.note("mount %d has its link back", index)
}

// awaitOffline returns once a mount has stopped counting on the server.
func (s *storm) awaitOffline(st *station) {
	testenv.Eventually(s.t, "the mount finds the server away", func() bool {
		var status report.Status
		return json.Unmarshal([]byte(st.Davfs("status", "--json", st.Dir).Stdout), &status) == nil && !status.Connected
	})
}

// whileFull uses the embedded server's quota. Apache has none, so there the proxy answers as a full one does.
func (s *storm) whileFull(st *station, wait func()) {
	if s.server.Embedded != nil {
		s.server.Embedded.SetQuota("", 1)
		defer s.server.Embedded.SetQuota("", davserver.NoQuota)
	} else {
		defer st.proxy.Always(proxy.Is(http.MethodPut), proxy.Refuse(http.StatusInsufficientStorage, 0)).Remove()
	}
	wait()
}

// settle lets the mounts deliver what they have, stops them, and asks the oracle.
func (s *storm) settle() verdict {
	var mounts []*testmount.Mount
	for _, st := range s.stations {
		testenv.Check(s.t, testenv.Poll(func() error {
			var status report.Status
			result := st.Davfs("status", "--json", st.Dir)
			if err := json.Unmarshal([]byte(result.Stdout), &status); err != nil || status.Backlog.Changes > 0 {
				return fmt.Errorf("the backlog does not drain: %s", result)
			}
			return nil
		}))
		st.Daemon().Signal(syscall.SIGTERM)
		st.Wait()
		mounts = append(mounts, st.Mount)
	}
	return s.ledger.judge(s.t, s.server, mounts)
}
