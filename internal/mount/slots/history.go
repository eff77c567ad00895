package slots

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/base/disk"
)

const (
	historyName = "slots.json"
	// historyFormat is the version of the stored form, which docs/formats.md specifies.
	historyFormat = 1
	// historyLength bounds what scripts with a new mount point each time leave behind.
	historyLength = 1000
)

// history has each mount point once, with the slot that it last had. The latest comes first.
type history []use

type use struct {
	MountPoint davpath.Bytes `json:"mount_point"`
	Slot       Slot          `json:"slot"`
}

type storedHistory struct {
	Format int     `json:"format"`
	Uses   history `json:"uses"`
}

// readHistory starts afresh on a damaged file, which costs no data: every slot is delivered by whoever mounts.
func readHistory(dir string) (history, error) {
	name := filepath.Join(dir, historyName)
	data, err := os.ReadFile(name)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	var stored storedHistory
	intact := json.Unmarshal(data, &stored) == nil
	if stored.Format > historyFormat {
		return nil, fmt.Errorf("%s is from a newer davfs; mount with that one", name)
	}
	if !intact {
		stored.Uses = nil
	}
	return slices.DeleteFunc(stored.Uses, func(u use) bool { return u.Slot < First }), nil
}

func (h history) lastUser(slot Slot) string {
	if at := slices.IndexFunc(h, func(u use) bool { return u.Slot == slot }); at >= 0 {
		return string(h[at].MountPoint)
	}
	return ""
}

// choose prefers the mount point's own slot. A new mount point takes the lowest that is free, so that an address
// keeps its cache when it is mounted somewhere else. One that has lost its slot takes nobody else's in turn.
func (h history) choose(mountPoint string, free func(Slot) (bool, error)) (Choice, error) {
	var lost Slot
	if at := slices.IndexFunc(h, func(u use) bool { return string(u.MountPoint) == mountPoint }); at >= 0 {
		if ok, err := free(h[at].Slot); ok || err != nil {
			return Choice{Slot: h[at].Slot}, err
		}
		lost = h[at].Slot
	}
	for slot := First; ; slot++ {
		if lost != 0 && h.lastUser(slot) != "" {
			continue
		}
		if ok, err := free(slot); ok || err != nil {
			return Choice{slot, lost}, err
		}
	}
}

func (h history) record(dir, mountPoint string, slot Slot) error {
	if h.lastUser(slot) == mountPoint {
		return nil
	}
	latest := use{davpath.Bytes(mountPoint), slot}
	uses := append(history{latest}, slices.DeleteFunc(slices.Clone(h), func(u use) bool { return u.MountPoint == latest.MountPoint })...)
	data, err := json.Marshal(storedHistory{historyFormat, uses[:min(len(uses), historyLength)]})
	if err != nil {
		return err
	}
	return disk.Replace(filepath.Join(dir, historyName), data)
}
