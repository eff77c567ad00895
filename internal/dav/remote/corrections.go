package remote

import (
	"context"
	"io"
	"sync"
	"time"

	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/base/version"
	"github.com/davfs/davfs/internal/dav/transport"
)

const maxCorrections = 16_384

// correction is what is known of one version of a file besides what the server lists.
type correction struct {
	// listed is the version that it is about, or zero for the next to be seen.
	listed version.Version
	// size is the length of the content.
	size int64
	// saved is a large upload of ours that has been passed off as settled while it was ambiguous, so that
	// it need not be downloaded. It is sampled whenever the version is seen, until that is final.
	saved *hashes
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
func bounded[T alias | correction | recentSave](byPath map[string]T, path string, most int) map[string]T {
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

// about returns what is known of the version that a listing gave as r.
func (t *corrections) about(path string, r Resource) (correction, bool) {
	known, ok := t.get(path)
	if ok && known.listed == (version.Version{}) && r.Size == 0 && !r.Placeholder {
		known.listed = VersionOf(r)
		t.set(path, known)
	}
	return known, ok && known.listed.Compare(VersionOf(r)).Alike()
}

// correct is translate, and samples an upload of ours that another may have replaced unnoticed.
func (rd *Reader) correct(ctx context.Context, path string, r *Resource) error {
	known, err := rd.versions.translate(ctx, path, r)
	if known.saved == nil {
		return err
	}
	sampled := *r
	sampled.hashes = known.saved
	same, err := rd.Unchanged(ctx, path, sampled)
	if err != nil || same {
		r.Unsettled, r.hashes = false, nil
		return err
	}
	r.version = r.Version() + "+"
	known.saved, known.version = nil, r.version
	rd.versions.corrections.set(path, known)
	return nil
}

// correctAll is correct for the members of a folder.
func (rd *Reader) correctAll(ctx context.Context, folder string, members []Resource) error {
	rd.versions.corrections.mu.Lock()
	none := len(rd.versions.corrections.byPath) == 0
	rd.versions.corrections.mu.Unlock()
	if none && rd.versions.aliases.none() {
		return nil
	}
	for i := range members {
		if err := rd.correct(ctx, davpath.Join(folder, members[i].Name), &members[i]); err != nil {
			return err
		}
	}
	return nil
}

// Saved tells the client that stored, which Stat or List has just given, is the result of the
// caller's own Put or Patch of content. It returns the version to base further calls on: one that
// notices another client's save within the same second, without the content being downloaded.
// A nil content means that not all of it is at hand.
func (rd *Reader) Saved(path string, stored Resource, content io.ReaderAt) Resource {
	if !stored.Unsettled || stored.hashes == nil || stored.Size == 0 {
		return stored
	}
	w := &hashes{size: stored.Size, settles: stored.hashes.settles, own: true}
	if content != nil && w.take(content) != nil {
		return stored
	}
	if stored.hashes = w; stored.Size <= MaxCompared {
		return stored
	}
	rd.versions.corrections.set(path, correction{listed: VersionOf(stored), size: stored.Size, saved: w})
	// Sampled now, it does not hold up the next listing of its folder.
	time.AfterFunc(time.Until(w.settles), func() {
		if known, _ := rd.versions.corrections.get(path); known.saved == w && len(w.doubts()) > 0 {
			guess, _ := transport.Speculative(rd.wire.Alive)
			rd.wire.InBackground(func() { _, _ = rd.Stat(guess, path) })
		}
	})
	stored.Unsettled, stored.hashes = false, nil
	return stored
}
