package davclient_test

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/test/testserver"
	"github.com/davfs/davfs/internal/test/testserver/quirks"
)

const (
	refusesOldSave = "refuses a save over another version"
	refusesNewFile = "refuses a new file over an existing one"
	refusesRemoval = "refuses to remove another version"
	refusesRename  = "refuses to rename over another version"
	fineTags       = "tells two saves within a second apart"
	atomicSaves    = "never shows half of a save"
)

func (p peer) verdict(claim string) davclient.Verdict {
	p.t.Helper()
	all := p.Evidence()
	i := slices.IndexFunc(all, func(e davclient.Evidence) bool { return e.Claim == claim })
	if i < 0 {
		p.t.Fatalf("no claim %q in %v", claim, all)
	}
	return all[i].Verdict
}

func (p peer) prove() peer {
	p.t.Helper()
	check(p.t, p.Mkcol(p.t.Context(), "scratch", nil))
	check(p.t, p.Prove(p.t.Context(), "scratch"))
	return p
}

func methods(requests testserver.Requests) string {
	var names []string
	for _, r := range requests {
		names = append(names, r.Method)
	}
	return strings.Join(names, " ")
}

func TestVerdictsFollowBehaviourAndNotNames(t *testing.T) {
	t.Parallel()
	claims := []string{refusesOldSave, refusesNewFile, refusesRemoval, refusesRename, fineTags, atomicSaves}
	start := func(kind testserver.Kind) func(testing.TB) *testserver.Server {
		return func(t testing.TB) *testserver.Server { return testserver.Start(t, kind, testserver.Options{}) }
	}
	for name, c := range map[string]struct {
		start  func(testing.TB) *testserver.Server
		proved string // for each claim, + or -
	}{
		"Apache":                  {start(testserver.Apache), "++++++"},
		"nginx":                   {start(testserver.Nginx), "-----+"},
		"rclone":                  {start(testserver.Rclone), "----+-"},
		"XRootD, called Apache":   {start(testserver.XRootD), "------"},
		"conditions on PUT alone": {quirks.Named("ClaimsOwnCloud", "IfMatchOnlyOnPut", "IgnoresIfNoneMatch", "IgnoresTagsInIf", "SameSecondETags").Start, "+----+"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p := connect(t, c.start(t), davclient.Options{})
			for _, claim := range claims {
				equal(t, claim+", at first", p.verdict(claim), davclient.Unknown)
			}
			p.prove()
			for i, claim := range claims {
				equal(t, claim, p.verdict(claim) == davclient.Proved, c.proved[i] == '+')
			}
		})
	}
}

func TestProvedApacheIsAskedOnceForEachChange(t *testing.T) {
	t.Parallel()
	front, recorder := testserver.Start(t, testserver.Apache, testserver.Options{}).Record(t)
	memory := filepath.Join(t.TempDir(), "new folder", "memory")
	connect(t, front, davclient.Options{Memory: memory}).prove()

	p, ctx := connect(t, front, davclient.Options{Memory: memory}), t.Context()
	a, b := p.create("a", "first"), p.create("b", "second")
	recorder.Reset()
	check(t, p.Move(ctx, davclient.Transfer{From: "a", To: "b", Source: matching(a), Target: matching(b)}))
	check(t, p.Move(ctx, davclient.Transfer{From: "b", To: "c", Target: absent()}))
	check(t, p.Delete(ctx, "c", false, matching(a)))
	lock, err := p.LockNew(ctx, davclient.Lock{Path: "d"})
	check(t, err)
	check(t, p.Put(ctx, "d", upload("x"), matching(davclient.Resource{Placeholder: true}, lock)))
	check(t, p.Put(ctx, "d", upload("y"), matching(p.stat("d"), lock)))
	check(t, p.Unlock(ctx, lock))
	check(t, p.Mkcol(ctx, "e", nil))
	equal(t, "requests", methods(recorder.Requests()), "MOVE MOVE DELETE LOCK PUT PROPFIND PUT UNLOCK MKCOL")
}

func TestMemoryIsOnlyForTheServerThatEarnedIt(t *testing.T) {
	t.Parallel()
	var name atomic.Value
	name.Store("first")
	front := embedded(t).Behind(t, func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Server", fmt.Sprint(name.Load()))
			next.ServeHTTP(w, r)
		})
	})
	options := davclient.Options{Memory: filepath.Join(t.TempDir(), "memory")}
	running := connect(t, front, options).prove()
	equal(t, "in a later client", connect(t, front, options).verdict(refusesOldSave), davclient.Proved)
	earned, err := os.ReadFile(options.Memory)
	check(t, err)

	name.Store("second")
	equal(t, "in a client of another server", connect(t, front, options).verdict(refusesOldSave), davclient.Unknown)
	running.stat("")
	equal(t, "in a client whose server was replaced", running.verdict(refusesOldSave), davclient.Unknown)

	name.Store("first")
	for _, damaged := range []string{"", string(earned[:len(earned)/2]), strings.ReplaceAll(string(earned), ": 1", ": 9")} {
		check(t, os.WriteFile(options.Memory, []byte(damaged), 0o600))
		equal(t, "with a damaged memory", connect(t, front, options).verdict(refusesOldSave), davclient.Unknown)
	}
}

func TestOneContradictionTakesAProofBack(t *testing.T) {
	t.Parallel()
	var careless atomic.Bool
	p := behind(t, davclient.Options{}, intercept(http.MethodPut, func(_ http.ResponseWriter, r *http.Request) bool {
		if careless.Load() {
			r.Header.Del("If-None-Match")
		}
		return false
	})).prove()
	p.create("new", "x")
	equal(t, "before", p.verdict(refusesNewFile), davclient.Proved)
	careless.Store(true)
	check(t, p.Put(t.Context(), "new", upload("unchecked"), absent()))
	equal(t, "after", p.verdict(refusesNewFile), davclient.Disproved)
	wantErr(t, p.Put(t.Context(), "new", upload("refused"), absent()), davclient.ErrPrecondition)
}

func TestMakingFilesAloneProvesTheirCondition(t *testing.T) {
	t.Parallel()
	p := connect(t, embedded(t), davclient.Options{})
	want := testserver.Tree{}
	for i := range 16 {
		want[fmt.Sprint(i)] = fmt.Sprint("content ", i)
		p.create(fmt.Sprint(i), want[fmt.Sprint(i)])
	}
	equal(t, "verdict", p.verdict(refusesNewFile), davclient.Proved)
	equal(t, "what else is on the server", p.srv.Tree(t).Diff(want), "")
}

func TestYoungVersionIsComparedByContent(t *testing.T) {
	t.Parallel()
	for name, size := range map[string]int{"small": 100, "large": 3 << 20} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			front, recorder := quirks.Named("SameSecondETags").Start(t).Record(t)
			p, ours, theirs := connect(t, front, davclient.Options{}), noise(size), noise(size + 1)[1:]
			// The two saves have to fall within one second, which a busy machine may need tries for.
			for try := 0; ; try++ {
				path := fmt.Sprint("f", try)
				listed := p.create(path, ours)
				saved := p.Saved(path, listed, strings.NewReader(ours))
				p.srv.Put(t, path, theirs)
				if tag, _ := p.srv.Property(t, path, "DAV:", "getetag"); !strings.Contains(tag, listed.ETag) && try < 20 {
					continue
				}
				recorder.Reset()
				wantErr(t, p.Put(t.Context(), path, upload("x"), matching(saved)), davclient.ErrPrecondition)
				if _, fetched := recorder.Requests().Bytes(); fetched > 256<<10 {
					t.Errorf("%d bytes were fetched to find that out", fetched)
				}
				equal(t, "content", p.read(path), theirs)
				return
			}
		})
	}
}

func TestUnprovedPatchLosesNothing(t *testing.T) {
	t.Parallel()
	p := connect(t, quirks.Named("ClaimsApache", "IgnoresContentRange").Start(t), davclient.Options{})
	check(t, p.Patch(t.Context(), "log", 4, upload("more"), matching(p.create("log", "some"))))
	equal(t, "content", p.read("log"), "somemore")
	large := noise(4 << 20)
	check(t, p.Put(t.Context(), "log", upload(large), matching(p.stat("log"), p.lock("log"))))
	equal(t, "content of the file that showed it", p.srv.Get(t, "log"), large)
	wantErr(t, p.Patch(t.Context(), "log", 8, upload("x"), matching(p.stat("log"))), davclient.ErrUnsupported)
}

func TestProgramsThatRenameEachFileSoonNeedNoLooks(t *testing.T) {
	t.Parallel()
	front, recorder := testserver.Start(t, testserver.Apache, testserver.Options{}).Record(t)
	p := connect(t, front, davclient.Options{})
	const files = 40
	var before int
	for i := range files {
		p.create("tmp", "content")
		before = len(recorder.Requests())
		check(t, p.Move(t.Context(), davclient.Transfer{From: "tmp", To: fmt.Sprint(i), Target: absent()}))
	}
	equal(t, "requests for the last rename", methods(recorder.Requests()[before:]), "MOVE")
	equal(t, "files", len(strings.Fields(p.names(""))), files)
}
