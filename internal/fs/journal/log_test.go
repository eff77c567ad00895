package journal

import (
	"maps"
	"sync/atomic"
	"testing"

	"github.com/davfs/davfs/internal/test/simdisk"
)

func TestNothingIsFlushedUnderTheLock(t *testing.T) {
	h := openByHand(t, t.TempDir())
	h.newFile("refused").save("x")
	h.newFile("queued").save("x")
	refused := h.next()
	h.tasks.Wait()
	var flushes atomic.Int64
	h.disk.SetFault(func(op simdisk.Op, _ string) error {
		if op == simdisk.Flush {
			h.locked(func() { flushes.Add(1) }) // which would never return under the lock
		}
		return nil
	})
	h.finish(refused, Result{Err: errRefused})
	for !h.log.NeedsRewrite(2 * slackLines) {
		check(t, h.log.Append(transaction{}))
	}
	check(t, h.Flush())
	expect(t, "flushes: two contents, their folder thrice, the log, the new log, its folder and its tail", flushes.Load(), 9)
}

func TestCompactionKeepsWhatIsLiveAndWhatHappensMeanwhile(t *testing.T) {
	h := openByHand(t, t.TempDir())
	f := h.oldFile("f")
	for range slackLines {
		f.props()
		h.succeed(h.next())
	}
	h.newFile("delivered meanwhile").save("1")
	h.newFile("live").save("2")
	long := h.log.Size()
	h.disk.SetFault(func(op simdisk.Op, _ string) error {
		if op == simdisk.Rename {
			h.disk.SetFault(nil)
			h.succeed(h.next())
			h.newFile("meanwhile").save("3")
		}
		return nil
	})
	check(t, h.Flush())
	expect(t, "the log has shrunk", h.log.Size() < long/100, true)
	h.newFile("afterwards").save("4")
	h.restart()
	if got, want := contents(t, h.Journal), map[string]string{"live*": "2", "meanwhile*": "3", "afterwards*": "4"}; !maps.Equal(got, want) {
		t.Errorf("found %q, want %q", got, want)
	}
}

func TestALogThatMissedAWriteIsMadeGoodOnceTheDiskAllows(t *testing.T) {
	h := openByHand(t, t.TempDir())
	h.oldFile("f").remove()
	h.oldFile("g").remove()
	h.disk.SetFault(simdisk.Full)
	_, err := h.Submit(Change{Op: Mkdir, Path: "d", Dir: true})
	expect(t, "a change that cannot be stored is refused", err != nil, true)
	h.succeed(h.next())
	expect(t, "the first try fails", h.Flush() != nil, true)
	h.disk.SetFault(nil)
	check(t, h.Flush())
	h.restart()
	wantRuns(t, h.rest(), "remove g")
}
