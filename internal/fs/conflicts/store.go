package conflicts

import (
	"cmp"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/base/disk"
	"github.com/davfs/davfs/internal/base/report"
)

// format is the version of the stored form, which docs/formats.md specifies.
const format = 1

// Versions identifies the contents of both sides. One that is not known is empty.
type Versions struct {
	Theirs davpath.Bytes `json:"theirs,omitempty"`
	Mine   davpath.Bytes `json:"mine,omitempty"`
}

type record struct {
	Format int           `json:"format"`
	Path   davpath.Bytes `json:"path"`
	Copy   davpath.Bytes `json:"copy"`
	Time   time.Time     `json:"time"`
	Member uint32        `json:"member,omitempty"`
	// Met are the versions that were in conflict, and Shown those that each user has last compared.
	Met   Versions            `json:"met"`
	Shown map[uint32]Versions `json:"shown,omitempty"`
}

func (r record) conflict() report.Conflict {
	return report.Conflict{Path: string(r.Path), Copy: string(r.Copy), Time: r.Time, Member: r.Member}
}

// store has a file for each conflict, so that mounts which share it need no lock, and a thousand
// conflicts cost no more each than one.
type store struct {
	disk disk.Disk
	dir  string
}

func (s store) filename(copyPath string) string {
	sum := sha256.Sum256([]byte(copyPath))
	return filepath.Join(s.dir, fmt.Sprintf("%x.json", sum[:16]))
}

func read(name string) (r record, err error) {
	data, err := os.ReadFile(name)
	if err != nil {
		return r, err
	}
	switch err := json.Unmarshal(data, &r); {
	case r.Format > format:
		return record{}, fmt.Errorf("%s is from a newer davfs", name)
	case err != nil || r.Path == "" || r.Copy == "":
		return record{}, fmt.Errorf("%s is damaged; delete it", name)
	}
	return r, nil
}

func (s store) get(copyPath string) (record, error) { return read(s.filename(copyPath)) }

// all returns the records that can be read, oldest first.
func (s store) all() (records []record, err error) {
	files, err := os.ReadDir(s.dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	for _, file := range files {
		if filepath.Ext(file.Name()) != ".json" {
			continue
		}
		if r, unread := read(filepath.Join(s.dir, file.Name())); unread == nil {
			records = append(records, r)
		} else if !errors.Is(unread, fs.ErrNotExist) {
			err = cmp.Or(err, unread)
		}
	}
	slices.SortFunc(records, func(a, b record) int { return cmp.Or(a.Time.Compare(b.Time), cmp.Compare(a.Copy, b.Copy)) })
	return records, err
}

func (s store) put(r record) error {
	r.Format = format
	data, err := json.Marshal(r)
	if err != nil {
		return err
	}
	return disk.ReplaceOn(s.disk, s.filename(string(r.Copy)), data)
}

func (s store) remove(copyPath string) error {
	if err := s.disk.Remove(s.filename(copyPath)); errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	return s.disk.Flush(s.dir)
}
