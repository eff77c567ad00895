package room

import (
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/davfs/davfs/davclient"
)

func TestARefusalFailsWritesAsLargeUntilThereMayBeRoom(t *testing.T) {
	for name, lift := range map[string]func(*Tracker){
		"a removal":       (*Tracker).NoteRemoval,
		"a save as large": func(r *Tracker) { r.NoteSave(100) },
		"time":            func(*Tracker) { time.Sleep(2 * refusalMemory) },
	} {
		synctest.Test(t, func(t *testing.T) {
			var r Tracker
			judge := func(growth int64) error {
				_, err := r.Judge(growth, func() davclient.Quota { return davclient.Quota{Available: -1} })
				return err
			}
			r.NoteRefusal(100, davclient.ErrDiskFull)
			r.NoteSave(99)
			if smaller, same := judge(99), judge(100); smaller != nil || !errors.Is(same, davclient.ErrDiskFull) {
				t.Errorf("a smaller write gave %v, and one as large %v", smaller, same)
			}
			lift(&r)
			if err := judge(100); err != nil {
				t.Errorf("after %s: %v", name, err)
			}
		})
	}
}
