package journal

import (
	"maps"
	"path"
	"regexp"
	"strings"
	"sync"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/base/version"
)

const (
	// asideWindow is how soon after renaming a file aside a program must make its name anew, for the two to be one save.
	asideWindow = 30 * time.Second
	// writingWindow is how long it may then take to write.
	writingWindow = 24 * time.Hour
	// temporaryWindow is how long after it was made a file may be a temporary one.
	temporaryWindow = time.Minute
	// backupWindow is how long after a save the removal of its backup is still a part of it.
	backupWindow = 5 * time.Second
)

// aside is where a document has been renamed to, by a program that went on to make its name anew.
type aside struct {
	path string
	// id and etag are those of the version that the program renamed. They are empty until they are known.
	id, etag string
	// begun means that it may have been renamed back.
	begun bool
}

// backup is a copy that stands where a document was renamed to.
type backup struct {
	of      string
	version davclient.Resource
}

// saveSteps recognises the steps of a save that takes several names, on a server where files have
// ids. It is safe for concurrent use. What a crash makes it forget stays as the program has left it.
type saveSteps struct {
	mu sync.Mutex
	// vacated is by the document's own path, and backups by that of the copy that was left in its place.
	vacated expiring[string, aside]
	backups expiring[string, backup]
	// renamed has what has lately arrived at a backup's name.
	renamed expiring[string, davclient.Resource]
	// made has the files that this mount has lately made.
	made expiring[uint64, struct{}]
}

// follow is told of each entry, once it is merged, and gives one that takes a vacated name its aside.
// queued means that earlier entries for its file are waiting, which may yet give that another id.
func (s *saveSteps) follow(e *Entry, queued bool) {
	if e.dir || e.op == Props {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, old := range e.absorbed {
		if e.op == Put && old.path == e.path && old.aside.path != "" {
			e.aside = old.aside
		}
	}
	_, temporary := s.made.get(e.file)
	// An older file that is renamed to the vacated name has an id of its own to keep.
	if at, ok := s.vacated.get(e.path); ok && e.target.Version == nil && (e.op == Put || e.op == Copy || e.op == Move && temporary && at.path != e.from) {
		e.aside = at
	}
	delete(s.vacated.items, e.path)
	switch vacant := e.target.Version == nil || e.target.Placeholder; {
	case e.op != Put && e.op != Copy:
	case e.aside.path != "" || e.replaces && !vacant:
		delete(s.made.items, e.file) // it takes on another's history
	case vacant:
		s.made.set(e.file, struct{}{}, temporaryWindow)
	}
	if e.op == Move && isBackupName(e.from, e.path, e.target.Version != nil) {
		at := aside{path: e.path}
		if e.source.Version != nil && !queued {
			at.id, at.etag = e.source.Version.ID, e.source.Version.ETag
		}
		s.vacated.set(e.from, at, asideWindow)
	}
}

// beginWriting keeps a vacated name in mind for as long as its new content takes, and reports whether it is one.
func (s *saveSteps) beginWriting(path string) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	at, ok := s.vacated.get(path)
	if ok {
		s.vacated.set(path, at, writingWindow)
	}
	return ok
}

// delivered is told of a change that has succeeded. The windows begin then, since an upload can be long.
func (s *saveSteps) delivered(t *task, result *davclient.Resource) {
	s.mu.Lock()
	defer s.mu.Unlock()
	created := (t.op == Put || t.op == Copy) && (t.target.Version == nil || t.target.Placeholder)
	if _, known := s.made.items[t.file]; known && created {
		s.made.set(t.file, struct{}{}, temporaryWindow)
	}
	delete(s.renamed.items, t.path)
	if t.op == Move && !t.dir && result != nil && isBackupName(t.from, t.path, t.target.Version != nil) {
		s.renamed.set(t.path, *result, writingWindow)
	}
	for at, b := range s.backups.items {
		if b.value.of == t.path && time.Until(b.until) > backupWindow {
			s.backups.set(at, b.value, backupWindow)
		}
	}
}

// renamedTo returns the version that this mount has renamed to a backup's name.
func (s *saveSteps) renamedTo(path string) (davclient.Resource, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.renamed.get(path)
}

// retire reports whether a file was a temporary one, which from now on it is not.
func (s *saveSteps) retire(file uint64) (temporary bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	_, temporary = s.made.get(file)
	delete(s.made.items, file)
	return temporary
}

// leftBackup notes the copy that is at path.
func (s *saveSteps) leftBackup(path string, b backup) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.backups.set(path, b, writingWindow)
}

// isLitter reports whether a removal takes only what a save has left: an empty file that this mount
// has just made, or our copy of the version that the save has replaced.
func (s *saveSteps) isLitter(path string, target Ref) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if b, ok := s.backups.get(path); ok && compare(&b.version, target.Version) != version.Different {
		return true
	}
	_, temporary := s.made.get(target.File)
	return target.Version.Size == 0 && (temporary || target.Placeholder)
}

var (
	// editorsBackup is a name that only the save of an editor makes.
	editorsBackup = regexp.MustCompile(`(~|___jb_old___)$`)
	backupEnding  = regexp.MustCompile(`(?i)(~|___jb_old___|\.(bak|backup|old|orig|tmp|\d{1,2}))$`)
)

// isBackupName reports whether a rename looks like that of a document to its backup. Any other takes
// the file's id along for good: a later file of the old name must not get the old one's shares.
func isBackupName(from, to string, replacing bool) bool {
	fromDir, old := davpath.Split(from)
	toDir, name := davpath.Split(to)
	if fromDir != toDir && !editorsBackup.MatchString(name) || strings.Contains(strings.ToLower(old), strings.ToLower(name)) {
		return false
	}
	stem := func(name string) string { return strings.TrimSuffix(name, path.Ext(name)) }
	derived, marked := strings.Contains(name, old), backupEnding.MatchString(name)
	newlyMarked := marked && !backupEnding.MatchString(old)
	if replacing {
		return derived && marked || newlyMarked && stem(name) == stem(old)
	}
	return derived || newlyMarked || name[0] == '.' && old[0] != '.'
}

// expiring is a map whose values lapse. Its zero value is empty.
type expiring[K comparable, V any] struct {
	items map[K]lapsing[V]
	// sweepAt is the size at which lapsed values are next dropped.
	sweepAt int
}

type lapsing[V any] struct {
	value V
	until time.Time
}

func (m *expiring[K, V]) get(key K) (V, bool) {
	item := m.items[key]
	return item.value, time.Now().Before(item.until)
}

func (m *expiring[K, V]) set(key K, value V, lasts time.Duration) {
	if m.items == nil {
		m.items = map[K]lapsing[V]{}
	}
	now := time.Now()
	if m.items[key] = (lapsing[V]{value, now.Add(lasts)}); len(m.items) > m.sweepAt {
		maps.DeleteFunc(m.items, func(_ K, item lapsing[V]) bool { return now.After(item.until) })
		m.sweepAt = 2 * len(m.items)
	}
}
