package pins

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/base/disk"
)

const (
	listName   = "pins.json"
	listFormat = 1
)

// stored is the list's format, which docs/formats.md describes.
type stored struct {
	Format int      `json:"format"`
	Pins   []record `json:"pins"`
}

// record is one pin. Files and Size are as of Current.
type record struct {
	Path    davpath.Bytes `json:"path"`
	Files   int           `json:"files"`
	Size    int64         `json:"size"`
	Current time.Time     `json:"current,omitzero"`
}

// List is the pins in a state folder.
type List struct {
	name   string
	loaded []record

	// mu guards the rest, and the renaming of the file. It is not held during an fsync.
	mu sync.Mutex
	// drafts numbers the contents.
	drafts uint64

	writing sync.Mutex // guards written, the number of the content in place
	written uint64
}

// Load reads the list. It fails, and changes nothing, for one that it does not understand: a mount
// that went on without it would evict what is pinned.
func Load(stateDir string) (*List, error) {
	l, err := read(stateDir)
	if err != nil {
		return nil, err
	}
	leftovers, _ := fs.Glob(os.DirFS(stateDir), listName+".new*")
	for _, name := range leftovers {
		_ = os.Remove(filepath.Join(stateDir, name))
	}
	return l, nil
}

// Inherit gives a state folder that has no pins those of another, which may be in use.
func Inherit(stateDir, from string) error {
	own, err := read(stateDir)
	if err != nil || len(own.loaded) > 0 {
		return err
	}
	other, err := read(from)
	if err != nil || len(other.loaded) == 0 {
		return err
	}
	var unfetched []record
	for _, r := range other.loaded {
		unfetched = append(unfetched, record{Path: r.Path})
	}
	return own.draft(unfetched)()
}

func read(stateDir string) (*List, error) {
	l := &List{name: filepath.Join(stateDir, listName)}
	data, err := os.ReadFile(l.name)
	if errors.Is(err, fs.ErrNotExist) {
		return l, nil
	}
	if err != nil {
		return nil, fmt.Errorf("list of pins: %w", err)
	}
	var header struct{ Format int }
	if json.Unmarshal(data, &header) == nil && header.Format > listFormat {
		return nil, fmt.Errorf("the list of pins %s has format %d, from a newer davfs; use that, or move the file away to mount without pins", l.name, header.Format)
	}
	var content stored
	if json.Unmarshal(data, &content) != nil || content.Format != listFormat {
		return nil, fmt.Errorf("the list of pins %s is damaged; move it away to mount without pins", l.name)
	}
	l.loaded = content.Pins
	return l, nil
}

// Paths returns the pins as they were loaded.
func (l *List) Paths() []string {
	var paths []string
	for _, r := range l.loaded {
		paths = append(paths, string(r.Path))
	}
	return paths
}

// draft returns the writing of a content, which does nothing once a later draft has been written.
func (l *List) draft(records []record) (write func() error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.drafts++
	number := l.drafts
	return func() error {
		if err := l.write(number, stored{listFormat, records}); err != nil {
			return fmt.Errorf("cannot store the list of pins: %w", err)
		}
		return nil
	}
}

func (l *List) write(number uint64, content stored) error {
	l.writing.Lock()
	defer l.writing.Unlock()
	data, err := json.Marshal(content)
	if err != nil || number < l.written {
		return err
	}
	l.written = number
	return disk.Replace(l.name, append(data, '\n'))
}
