package audit

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"runtime"
	"runtime/debug"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"

	"github.com/davfs/davfs/internal/test/simdisk"
	"github.com/davfs/davfs/internal/test/testenv"
)

// These tests cut the power, or fail the disk, at any write or flush, and judge the server's files
// by what the program was told. Whatever was not flushed may be lost, in any order.

// seeds is how many seeds to run.
func seeds() uint64 {
	if testing.Short() {
		return min(*seedCount, 3)
	}
	return *seedCount
}

// onItsOwnClock runs a test without collecting garbage meanwhile; see TestNoMutationCausesALoss.
func onItsOwnClock(t *testing.T, name string, test func(*testing.T)) {
	t.Run(name, func(t *testing.T) {
		defer runtime.GC()
		defer debug.SetGCPercent(debug.SetGCPercent(-1))
		synctest.Test(t, test)
	})
}

func TestAMishapAtEveryStepLosesNothingAcknowledged(t *testing.T) {
	for name, script := range map[string]string{
		"append after fsync":        "offline; fsync f; wait; append f; wait",
		"without write-back":        "save f; append f; save t; mv t f; mkdir d; mv f d/f; mv d e; rm e/f",
		"save again after delivery": "offline; fsync f; online; fsync f; wait",
		"save by rename":            "offline; fsync f; save t; mv t f; wait",
		"swap folders": "mkdir site; save site/f; sync; offline; mkdir new; fsync new/f; mv site old; mv new site; rm old/f; rmdir old; " +
			"fsync g; online; sync",
	} {
		for _, mishap := range []error{nil, syscall.ENOSPC, syscall.EIO} {
			stride := 1
			if testing.Short() {
				stride = 23
			}
			for step, struck := 1, true; struck && !t.Failed(); step += stride {
				struck = false
				onItsOwnClock(t, fmt.Sprint(name, "/", mishap, "/", step), func(t *testing.T) {
					u := newUser(t, strings.Contains(script, "offline"))
					u.strikeAt(step, mishap)
					for line := range strings.SplitSeq(script, "; ") {
						u.do(line)
					}
					struck = u.untilMishap.Load() <= 0
					if !struck && u.struck.Load() {
						t.Errorf("the script fails with no mishap:\n%s", strings.Join(u.log, "\n"))
					}
					u.recoverFromCut(rand.New(rand.NewPCG(uint64(step), 0)))
					u.unmount()
				})
			}
		}
	}
}

func TestRandomWorkWithOutagesAndCutsLosesNothingAcknowledged(t *testing.T) {
	for seed := *firstSeed; seed < *firstSeed+seeds(); seed++ {
		onItsOwnClock(t, fmt.Sprint(seed), func(t *testing.T) {
			random, u := rand.New(rand.NewPCG(seed, 1)), newUser(t, seed%5 != 0)
			for range 3 {
				u.strikeAt(1+random.IntN(150), []error{nil, nil, syscall.ENOSPC, syscall.EIO}[random.IntN(4)])
				u.work(random, "offline", "offline", "offline", "online", "sync", "wait", "remount")
				u.recoverFromCut(random)
			}
			u.unmount()
		})
	}
}

func TestRefusedContentOutlastsACutJustAfterTheError(t *testing.T) {
	onItsOwnClock(t, "close", func(t *testing.T) {
		m := newMachine(t, false)
		m.mount()
		m.refusal.Store(&refusal{http.MethodPut, http.StatusForbidden})
		if m.write("f", "precious", true, func(error) {}) == nil {
			t.Error("a refused save was acknowledged")
		}
		m.reboot(nil)
		m.refusal.Store(nil)
		m.mount()
		defer m.unmount()
		_ = m.fs.Sync(m.ctx) // its end may not have been recorded
		for _, kept := range m.fs.Status().Kept {
			testenv.Check(t, m.fs.Recovery().Retry(m.ctx, kept.ID, func(string) {}))
		}
		if got := m.stored()["f"]; got != "precious" {
			t.Errorf("the server has %q", got)
		}
	})
}

func TestAFullDiskStillMountsAndGivesUpWhatIsKept(t *testing.T) {
	onItsOwnClock(t, "full", func(t *testing.T) {
		m := newMachine(t, false)
		m.mount()
		m.refusal.Store(&refusal{http.MethodPut, http.StatusForbidden})
		_ = m.write("f", "precious", true, func(error) {}) // it is refused
		m.unmount()
		m.disk.SetFault(simdisk.Full)
		m.mount()
		defer m.unmount()
		kept := m.fs.Status().Kept
		if len(kept) != 1 {
			t.Fatalf("kept: %v", kept)
		}
		var content strings.Builder
		testenv.Check(t, errors.Join(m.fs.Recovery().Export(kept[0].ID, &content), m.fs.Recovery().Discard(kept[0].ID)))
		if content.String() != "precious" || len(m.fs.Status().Kept) > 0 {
			t.Errorf("exported %q, and %v is left", content.String(), m.fs.Status().Kept)
		}
	})
}
