package journal

import (
	"context"
	"flag"
	"runtime"
	"strconv"
	"testing"

	"github.com/davfs/davfs/internal/test/testenv"
)

var backlog = flag.Int("backlog", 600, "the number of changes up to which the queue's cost is counted")

// mixes each return a function that makes the i'th of n changes.
var mixes = map[string]func(h *byHand, n int) func(i int){
	"PropsOfOneFile": func(h *byHand, _ int) func(int) {
		f := h.oldFile("f")
		return func(int) { f.props() }
	},
	"SavesThatCannotMerge": func(h *byHand, _ int) func(int) {
		f := h.oldFile("f")
		return inTurn(func(int) { f.save("x") }, func(int) { f.props() })
	},
	"UnrelatedSavesOfOneFile": func(h *byHand, _ int) func(int) {
		f := h.oldFile("f")
		return inTurn(func(int) { f.blob = nil; f.save("x") }, func(int) { f.props() })
	},
	"SavesThatMerge": func(h *byHand, _ int) func(int) {
		f := h.newFile("f")
		return inTurn(func(int) { f.save("x") }, func(i int) {
			other := h.newFile(strconv.Itoa(i))
			other.save("y")
			f.replace(other)
		})
	},
	"MembersThenPropsOfTheirFolder": func(h *byHand, n int) func(int) {
		d := h.folder("d")
		return func(i int) {
			if i < n/2 {
				h.newFile("d/" + strconv.Itoa(i)).save("x")
			} else {
				d.props()
			}
		}
	},
	"MembersBetweenRenamesOfTheirFolder": func(h *byHand, _ int) func(int) {
		d := h.folder("d")
		member := func(i int) { h.newFile(d.path + "/" + strconv.Itoa(i)).save("x") }
		return inTurn(func(int) { d.move("e") }, member, func(int) { d.move("d") }, member)
	},
	"RenamesOfFoldersThenOfTheirParent": func(h *byHand, n int) func(int) {
		d := h.folder("d")
		return func(i int) {
			if name := strconv.Itoa(i); i < n/2 {
				h.folder("d/" + name).move("d/new" + name)
			} else {
				d.move(name)
			}
		}
	},
	"AChainOfRenames": func(h *byHand, _ int) func(int) {
		f := h.oldFile("f")
		return inTurn(func(int) { f.save("x") }, func(i int) { f.move(strconv.Itoa(i)) })
	},
	"SavesByRename": func(h *byHand, _ int) func(int) {
		f, temp := h.oldFile("f"), h.newFile("temp")
		return inTurn(func(int) { temp.save("x") }, func(int) { temp.props() }, func(int) {
			temp.replace(f)
			f, temp = temp, h.newFile("temp")
		})
	},
}

func inTurn(changes ...func(int)) func(int) {
	return func(i int) { changes[i%len(changes)](i) }
}

var endings = map[string]func(h *byHand, e *Entry){
	"Delivered": func(h *byHand, e *Entry) { h.succeed(e) },
	"Refused": func(h *byHand, e *Entry) {
		h.finish(e, Result{Err: errRefused})
	},
	"AfterAnOutage": func(h *byHand, e *Entry) {
		h.goAway(e)
		h.succeed(e)
	},
}

// cost queues n changes, with callers who ask after them and give up, and then ends them all.
func cost(t *testing.T, n int, mix func(*byHand, int) func(int), end func(*byHand, *Entry)) map[string]float64 {
	h := openByHand(t, t.TempDir())
	gone, cancel := context.WithCancel(t.Context())
	cancel()
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	change := mix(h, n)
	var first *Entry
	for i := range n {
		change(i)
		var last *Entry
		h.locked(func() { last = h.entries[h.lastID.Load()] })
		if i == 0 {
			first = last
		}
		if i%4 == 0 {
			_, _ = h.Wait(gone, first), h.Wait(gone, last)
		}
		_, _, _ = h.Admit(gone), h.AwaitName(gone, last.path), h.SyncFolder(gone, "other")
		h.NamePending(last.path)
	}
	for e := h.next(); e != nil; e = h.next() {
		end(h, e)
	}
	runtime.ReadMemStats(&after)
	expect(t, "changes left", h.Backlog().Changes, 0)
	return map[string]float64{
		"bytes of log":    float64(h.log.Size()) / float64(n),
		"steps":           float64(h.steps) / float64(n),
		"bytes allocated": float64(after.TotalAlloc-before.TotalAlloc) / float64(n),
	}
}

func TestTheCostOfAChangeDoesNotGrowWithTheBacklog(t *testing.T) {
	testenv.Slow(t)
	for mixName, mix := range mixes {
		for endName, end := range endings {
			t.Run(mixName+"/"+endName, func(t *testing.T) {
				few, many := cost(t, *backlog/4, mix, end), cost(t, *backlog, mix, end)
				t.Log("for each change:", many)
				for what := range many {
					if many[what] > 1.4*few[what] {
						t.Errorf("%s for each change: %.0f among %d, but %.0f among a quarter of that", what, many[what], *backlog, few[what])
					}
				}
			})
		}
	}
}
