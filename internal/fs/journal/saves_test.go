package journal

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/davfs/davfs/davclient"
)

func TestLaterSavesDoNotMakeAFileTemporaryAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var steps saveSteps
		emptied := Ref{File: 1, Version: &davclient.Resource{ETag: "a"}}
		save := func(target Ref) {
			e := newEntry(1, Change{Op: Put, File: 1, Path: "doc", Target: target})
			steps.follow(e, false)
			steps.delivered(&e.task, emptied.Version)
		}
		if save(Ref{File: 1}); !steps.isLitter("doc", emptied) {
			t.Error("a new, empty file would go to the trash")
		}
		for range 3 {
			time.Sleep(temporaryWindow / 2)
			save(emptied)
		}
		if steps.isLitter("doc", emptied) || steps.retire(1) {
			t.Error("a file with a history would skip the trash")
		}
	})
}
