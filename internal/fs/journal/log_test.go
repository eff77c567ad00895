package journal

import (
	"maps"
	"os"
	"strings"
	"testing"
	"time"
)

func (h *byHand) flushAll() error { return h.flush(time.Now().Add(time.Hour)) }

func TestNothingIsFlushedUnderTheLock(t *testing.T) {
	h := openByHand(t, t.TempDir())
	h.newFile("refused").save("x")
	h.newFile("queued").save("x")
	refused := h.next()
	h.tasks.Wait()
	var flushes int
	h.fsync = func(file *os.File) error {
		flushes++
		if h.mu.TryLock() {
			h.mu.Unlock()
		} else {
			t.Errorf("%s is flushed under the lock", file.Name())
		}
		return nil
	}
	h.finish(refused, Result{Err: errRefused})
	for !h.log.NeedsRewrite(2 * slackLines) {
		check(t, h.log.Append(transaction{}))
	}
	check(t, h.flushAll())
	expect(t, "flushes: two contents and their folder, the new log, its folder and its tail", flushes, 7)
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
	h.fsync = func(file *os.File) error {
		if strings.HasSuffix(file.Name(), ".new") {
			h.succeed(h.next())
			h.newFile("meanwhile").save("3")
		}
		return nil
	}
	check(t, h.flushAll())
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
	check(t, h.log.Close())
	_, err := h.Submit(Change{Op: Mkdir, Path: "d", Dir: true})
	expect(t, "a change that cannot be stored is refused", err != nil, true)
	h.succeed(h.next())
	h.fsync = func(*os.File) error { return errRefused }
	expect(t, "the first try fails", h.flushAll() != nil, true)
	h.fsync = (*os.File).Sync
	check(t, h.flushAll())
	h.restart()
	wantRuns(t, h.rest(), "remove g")
}
