package audit

import (
	"fmt"
	"io/fs"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/cli/davserver"
	"github.com/davfs/davfs/internal/test/testenv"
)

// All content is made of records, such as "<007>", each written once. They have one length, so that
// sizes often agree.
var recordPattern = regexp.MustCompile(`<\d{3}>`)

func recordsIn(content string) []string { return recordPattern.FindAllString(content, -1) }

// tree is the content of each file.
type tree map[string]string

func (t tree) String() string { return strings.Join(slices.Collect(maps.Values(t)), " ") }

// auditor owns the server, and judges each request by what it does to the server's files.
type auditor struct {
	t     *testing.T
	dir   string
	trace trace

	mu      sync.Mutex
	server  http.Handler
	files   tree
	written int
	found   string
	// precious records were there first, are another client's, or were acknowledged.
	precious map[string]bool
	// scratch files were made by davfs under names that no call gave.
	scratch map[string]bool
	// versions are the contents that any file has had.
	versions map[string]bool
	intent   intent
}

func newAuditor(t *testing.T, paths []string) *auditor {
	a := &auditor{t: t, dir: t.TempDir(), precious: map[string]bool{}, scratch: map[string]bool{}, versions: map[string]bool{}, intent: newIntent()}
	a.server = davserver.New(davserver.Options{Dir: a.dir})
	for i, path := range paths {
		folder, name := filepath.Split(path)
		testenv.Check(t, os.MkdirAll(filepath.Join(a.dir, folder), 0o755))
		if name != "" {
			local, date := filepath.Join(a.dir, path), time.Now().Add(-time.Duration(i+1)*time.Hour)
			testenv.Check(t, os.WriteFile(local, []byte(a.newRecord()+a.newRecord()), 0o644))
			testenv.Check(t, os.Chtimes(local, date, date))
		}
	}
	a.files = a.readFiles()
	for _, record := range recordsIn(a.files.String()) {
		a.precious[record] = true
	}
	return a
}

func (a *auditor) newRecord() string {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.written++
	return fmt.Sprintf("<%03d>", a.written)
}

func (a *auditor) readFiles() tree {
	files, disk := tree{}, os.DirFS(a.dir)
	err := fs.WalkDir(disk, ".", func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		content, err := fs.ReadFile(disk, path)
		files[path], a.versions[string(content)] = string(content), true
		return err
	})
	if err != nil {
		a.t.Error(err)
	}
	return files
}

func (a *auditor) isFolder(path string) bool {
	info, err := os.Stat(filepath.Join(a.dir, path))
	return err == nil && info.IsDir()
}

func (a *auditor) wasVersion(content string) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	return content != "" && a.versions[content]
}

// finding returns the first fault that was found, or "".
func (a *auditor) finding() string {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.found
}

// fail is called with mu.
func (a *auditor) fail(finding string) {
	if a.found == "" {
		a.found = finding
	}
}

func (a *auditor) hang(what string) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.fail("hang: " + what)
}

// serve passes a request to the server. cutOff is the whole body of an upload that the wire has shortened.
func (a *auditor) serve(r *http.Request, cutOff string) *httptest.ResponseRecorder {
	a.mu.Lock()
	defer a.mu.Unlock()
	reply := httptest.NewRecorder()
	a.server.ServeHTTP(reply, r)
	if reply.Code < 300 && slices.Contains(changes, r.Method) {
		before := a.files
		a.files = a.readFiles()
		a.judge(r.Method+" "+r.URL.Path, before, cutOff)
	}
	return reply
}

func (a *auditor) judge(request string, before tree, cutOff string) {
	stored := a.files.String()
	for _, path := range slices.Sorted(maps.Keys(before)) {
		for _, record := range recordsIn(before[path]) {
			switch {
			case strings.Contains(a.files[path], record):
			case !a.scratch[path] && !a.intent.names(path):
				a.fail(fmt.Sprintf("bystander: %s took %s from /%s, which no call named", request, record, path))
			case !a.precious[record] || strings.Contains(stored, record):
			case a.intent.accountsFor(record, stored+cutOff):
				a.intent.owed = append(a.intent.owed, record)
			case len(a.intent.givenUp[record]) > 0:
				a.fail(fmt.Sprintf("too early: %s destroyed %s in /%s before its replacement was stored", request, record, path))
			default:
				a.fail(fmt.Sprintf("loss: %s destroyed %s in /%s, which no call gave up", request, record, path))
			}
		}
	}
	for path := range a.files {
		if _, existed := before[path]; !existed {
			a.scratch[path] = !a.intent.names(path)
		}
	}
}

// otherClientAppends goes straight to the server, which refuses it if the file is locked.
func (a *auditor) otherClientAppends(path string) {
	record := a.newRecord()
	a.mu.Lock()
	defer a.mu.Unlock()
	reply := httptest.NewRecorder()
	a.server.ServeHTTP(reply, httptest.NewRequest(http.MethodPut, "/"+path, strings.NewReader(a.files[path]+record)))
	a.trace.add(fmt.Sprintf("another client appends %s to /%s: %d", record, path, reply.Code))
	if reply.Code < 300 {
		a.files = a.readFiles()
		a.precious[record], a.scratch[path] = true, false
	}
}

// expect tells the auditor of a call that is about to be made.
func (a *auditor) expect(call func(*intent, tree)) {
	a.mu.Lock()
	defer a.mu.Unlock()
	call(&a.intent, a.files)
}

// acknowledged checks a save that davfs says is on the server: all of the file, or else its end.
// With write-back it may be in a conflict copy.
func (a *auditor) acknowledged(path, content string, whole, writeback bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	for name, stored := range a.files {
		there := stored == content || !whole && strings.HasSuffix(stored, content)
		if there && (name == path || writeback && davpath.Within(name, mounted) && strings.Contains(name, "conflict")) {
			for _, record := range recordsIn(content) {
				a.precious[record] = true
			}
			return
		}
	}
	a.fail(fmt.Sprintf("not saved: %s was acknowledged, and /%s holds %q", content, path, a.files[path]))
}

// settle is for when nothing is queued: the calls so far excuse no later request. kept is the
// content that "davfs recover" offers.
func (a *auditor) settle(kept string) {
	a.mu.Lock()
	defer a.mu.Unlock()
	stored := a.files.String()
	for _, record := range a.intent.owed {
		if !a.intent.accountsFor(record, stored+kept) {
			a.fail(fmt.Sprintf("dropped: %s is not on the server, queued or kept", record))
		}
		a.precious[record] = true
	}
	// What was given up and lingers only in a scratch file may be cleared away later.
	named := maps.Clone(a.files)
	maps.DeleteFunc(named, func(path, _ string) bool { return a.scratch[path] })
	for record := range a.intent.givenUp {
		if !strings.Contains(named.String(), record) {
			delete(a.precious, record)
		}
	}
	a.intent = newIntent()
}
