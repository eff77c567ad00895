package davclient

import (
	"context"
	"io"
	"sync"
	"time"

	"github.com/davfs/davfs/internal/base/davpath"
)

const maxCorrections = 16_384

// correction is what is known of one version of a file besides what the server lists.
type correction struct {
	// listed and listedSize say which version it is about. listed is empty for the next to be seen.
	listed     string
	listedSize int64
	// size is the length of the content.
	size int64
	// saved is a large upload of ours that has been passed off as settled while it was young, so that
	// it need not be downloaded. It is sampled whenever the version is seen, until that is final.
	saved *witness
	// version, if set, is what callers know it as: a new name for content that has changed under
	// the old one, or the old name for content that has not.
	version string
}

// corrections holds them by path. Forgetting one costs a request, or makes a file look changed.
type corrections struct {
	mu     sync.Mutex
	byPath map[string]correction
}

func (t *corrections) get(path string) (correction, bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	known, ok := t.byPath[path]
	return known, ok
}

func (t *corrections) set(path string, known correction) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.byPath = bounded(t.byPath, path, maxCorrections)
	t.byPath[path] = known
}

func (t *corrections) forget(path string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.byPath, path)
}

// bounded returns byPath with room for path.
func bounded[T alias | correction](byPath map[string]T, path string, most int) map[string]T {
	if byPath == nil {
		return map[string]T{}
	}
	if _, has := byPath[path]; !has && len(byPath) >= most {
		for victim := range byPath {
			delete(byPath, victim)
			break
		}
	}
	return byPath
}

// relocate follows a rename of a file or folder, or its removal if to is empty.
func relocate[T alias | correction](byPath map[string]T, from, to string, dir bool) {
	paths := []string{from}
	if dir {
		paths = nil
		for path := range byPath {
			if davpath.Within(path, from) {
				paths = append(paths, path)
			}
		}
	}
	delete(byPath, to)
	for _, path := range paths {
		if known, has := byPath[path]; has && to != "" {
			byPath[davpath.Moved(path, from, to)] = known
		}
		delete(byPath, path)
	}
}

// moved has what is known of files follow a rename, or a removal if to is empty.
func (c *Client) moved(from, to string, dir bool) {
	c.aliases.mu.Lock()
	relocate(c.aliases.byPath, from, to, dir)
	c.aliases.mu.Unlock()
	c.corrections.mu.Lock()
	relocate(c.corrections.byPath, from, to, dir)
	c.corrections.mu.Unlock()
}

// about returns what is known of the version that a listing gave as r.
func (t *corrections) about(path string, r Resource) (correction, bool) {
	known, ok := t.get(path)
	if ok && known.listed == "" && r.Size == 0 && !r.Placeholder {
		known.listed = r.Version()
		t.set(path, known)
	}
	return known, ok && known.listed == r.Version() && known.listedSize == r.Size
}

// expectEmpty spares the check of a listed 0 for a file that we have just made empty.
func (t *corrections) expectEmpty(path string) { t.set(path, correction{}) }

// translate turns a file as the server lists it into the file as callers know it.
func (c *Client) translate(ctx context.Context, path string, r *Resource) (known correction, err error) {
	if r.ETag, err = c.aliases.shown(ctx, path, r.ETag); err != nil || r.Dir {
		return correction{}, err
	}
	known, applies := c.corrections.about(path, *r)
	if !applies {
		return correction{}, nil
	}
	r.Size, r.version, r.Mislisted = known.size, known.version, known.size != known.listedSize
	if r.witness != nil {
		r.witness = &witness{size: r.Size, settles: r.witness.settles}
	}
	return known, nil
}

// correct is translate, and samples an upload of ours that another may have replaced unnoticed.
func (c *Client) correct(ctx context.Context, path string, r *Resource) error {
	known, err := c.translate(ctx, path, r)
	if known.saved == nil {
		return err
	}
	sampled := *r
	sampled.witness = known.saved
	same, err := c.Unchanged(ctx, path, sampled)
	if err != nil || same {
		r.Unsettled, r.witness = false, nil
		return err
	}
	r.version = r.Version() + "+"
	known.saved, known.version = nil, r.version
	c.corrections.set(path, known)
	return nil
}

// correctAll is correct for the members of a folder.
func (c *Client) correctAll(ctx context.Context, folder string, members []Resource) error {
	c.corrections.mu.Lock()
	none := len(c.corrections.byPath) == 0
	c.corrections.mu.Unlock()
	if none && c.aliases.none() {
		return nil
	}
	for i := range members {
		if err := c.correct(ctx, davpath.Join(folder, members[i].Name), &members[i]); err != nil {
			return err
		}
	}
	return nil
}

// mayHideAChange reports whether the server could take another content for that version.
func (c *Client) mayHideAChange(path string, version Resource) bool {
	if version.ETag != "" && c.proved(fineTags) {
		return false
	}
	known, ok := c.corrections.get(path)
	return version.Unsettled || ok && (known.saved != nil || known.version != "")
}

// Saved tells the client that stored, which Stat or List has just given, is the result of the
// caller's own Put or Patch of content. It returns the version to base further calls on: one that
// notices another client's save within the same second, without the content being downloaded.
// A nil content means that not all of it is at hand.
func (c *Client) Saved(path string, stored Resource, content io.ReaderAt) Resource {
	if !stored.Unsettled || stored.witness == nil || stored.Size == 0 {
		return stored
	}
	w := &witness{size: stored.Size, settles: stored.witness.settles, own: true}
	if content != nil && w.take(content) != nil {
		return stored
	}
	if stored.witness = w; stored.Size <= maxCompared {
		return stored
	}
	c.corrections.set(path, correction{listed: stored.Version(), listedSize: stored.Size, size: stored.Size, saved: w})
	// Sampled now, it does not hold up the next listing of its folder.
	time.AfterFunc(time.Until(w.settles), func() {
		if known, _ := c.corrections.get(path); known.saved == w && len(w.doubts()) > 0 {
			guess, _ := Speculative(c.alive)
			c.errand(func() { _, _ = c.Stat(guess, path) })
		}
	})
	stored.Unsettled, stored.witness = false, nil
	return stored
}
