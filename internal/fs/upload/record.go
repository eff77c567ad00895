package upload

import (
	"bytes"
	"encoding/json"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/base/disk"
	"github.com/davfs/davfs/internal/base/ranges"
	"github.com/davfs/davfs/internal/dav/write"
)

const (
	formatVersion = 1
	recordSuffix  = ".json"
)

// record is what the next mount needs to resume an upload or remove it. Losing one loses no content.
type record struct {
	Version  int           `json:"version"`
	Folder   davpath.Bytes `json:"folder"`
	InChunks bool          `json:"in_chunks,omitempty"`
	Content  uint64        `json:"content"`
	// Stored is set only for content that can no longer change.
	Stored ranges.Set `json:"stored,omitempty"`
}

// saveRecord stores how the upload stands. If that fails, a crash leaves its parts on the server.
func (u *Upload) saveRecord() {
	u.saving.Lock()
	defer u.saving.Unlock()
	r, onServer := record{Version: formatVersion, Content: u.blob.ID()}, false
	u.locked(func() {
		r.InChunks = write.InChunks(u.parts)
		if r.Folder, onServer = davpath.Bytes(u.folder), u.parts != nil; u.phase == sealed && !u.blob.Dropped() {
			r.Stored = slices.Clone(u.stored)
		}
	})
	link := u.table.link
	name := filepath.Join(link.Dir, u.name+recordSuffix)
	if !onServer {
		if u.saved != nil {
			u.saved, _ = nil, link.Disk.Remove(name)
		}
		return
	}
	data, err := json.Marshal(r)
	if bytes.Equal(data, u.saved) {
		return
	}
	if err == nil {
		err = disk.MakeFolder(link.Disk, link.Dir)
	}
	if err == nil {
		err = disk.ReplaceOn(link.Disk, name, data)
	}
	if err != nil {
		link.Logger.Debug("cannot record an upload", "err", err)
		return
	}
	u.saved = data
}

// loadRecords leaves alone what it cannot read.
func (t *Table) loadRecords() map[string]record {
	found := map[string]record{}
	files, _ := os.ReadDir(t.link.Dir) // there mostly is none
	for _, file := range files {
		if strings.HasPrefix(file.Name(), ".") {
			_ = t.link.Disk.Remove(filepath.Join(t.link.Dir, file.Name())) // a record that was being written
			continue
		}
		var r record
		name, _ := strings.CutSuffix(file.Name(), recordSuffix)
		data, err := os.ReadFile(filepath.Join(t.link.Dir, file.Name()))
		if err == nil && write.IsPartsName(name) && json.Unmarshal(data, &r) == nil && r.Version == formatVersion {
			found[name] = r
		}
	}
	return found
}
