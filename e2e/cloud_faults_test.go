package e2e

import (
	"io"
	"maps"
	"net/http"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testserver"
	"github.com/davfs/davfs/internal/test/testserver/proxy"
	"github.com/davfs/davfs/internal/test/testserver/quirks"
)

const saveAside = `mv doc doc~; printf new > doc`

func startCloudWithDocument(t *testing.T) (c cloud, id string) {
	t.Helper()
	c = cloud{quirks.StartNextcloud(t, quirks.NextcloudOptions{}).Server, true}
	c.Put(t, "doc", "the old")
	return c, c.id(t, "doc")
}

// atEachStepOfASaveAside runs test for each request that gives the document its name back and saves it.
func atEachStepOfASaveAside(t *testing.T, test func(t *testing.T, mode string, step proxy.Match)) {
	t.Helper()
	inEachSaveMode(t, func(t *testing.T, mode string) {
		for name, step := range map[string]proxy.Match{"MOVE": proxy.Is("MOVE", "doc~"), "COPY": proxy.Is("COPY", "doc"), "PUT": proxy.Is("PUT", "doc")} {
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				test(t, mode, step)
			})
		}
	})
}

func TestCloudSaveAsideOutlastsAKillAtAnyStep(t *testing.T) {
	atEachStepOfASaveAside(t, func(t *testing.T, mode string, step proxy.Match) {
		for _, hold := range []func(*proxy.Gate) proxy.Fault{proxy.HoldRequest, proxy.HoldReply} {
			c, id := startCloudWithDocument(t)
			m, faulty := faultyMount(t, c.Server, mode)
			gate := proxy.NewGate()
			t.Cleanup(gate.Open)
			held := faulty.Always(step, hold(gate))
			startScript(t, m, saveAside)
			awaitGate(t, gate)
			// Without write-back the first two steps are part of the create, so nothing has been written.
			written := mode == "writeback" || len(faulty.Requests(proxy.Is("PUT", "doc"))) > 0
			m.Kill()
			held.Remove()
			m.Remount()
			m.Sh(`davfs sync .`)

			want, holder := testserver.Tree{"doc": "new", "doc~": "the old"}, "doc"
			if !written && c.Exists(t, "doc") {
				want["doc"] = "the old"
			} else if !written {
				want, holder = testserver.Tree{"doc~": "the old"}, "doc~"
			}
			wantTree(t, c.Tree(t), want)
			wantEqual(t, "id", c.id(t, holder), id)
		}
	})
}

func TestCloudSaveAsideOutlastsALostReply(t *testing.T) {
	atEachStepOfASaveAside(t, func(t *testing.T, mode string, step proxy.Match) {
		c, id := startCloudWithDocument(t)
		m, faulty := faultyMount(t, c.Server, mode)
		faulty.Inject(step, 3, proxy.LoseReply()) // the first may have false conditions
		m.Sh(saveAside + `; davfs sync .`)
		wantTree(t, c.Tree(t), testserver.Tree{"doc": "new", "doc~": "the old"})
		wantEqual(t, "id", c.id(t, "doc"), id)
	})
}

func TestCloudSaveAsideKeepsAnotherSaveThatComesMidway(t *testing.T) {
	atEachStepOfASaveAside(t, func(t *testing.T, mode string, step proxy.Match) {
		c, _ := startCloudWithDocument(t)
		m, faulty := faultyMount(t, c.Server, mode)
		m.Allow(`conflict`)
		gate := holdAt(t, faulty, step, proxy.HoldRequest)
		saving := startScript(t, m, `mv doc doc~; set -C; printf new > doc`)
		awaitGate(t, gate)
		c.Must(t, http.MethodPut, "doc", "their work", "X-OC-Mtime: 1000000000")
		gate.Open()
		saving.Exited(testenv.Patience)
		m.Try(`davfs sync .`)
		contents := slices.Collect(maps.Values(c.Tree(t)))
		if !slices.Contains(contents, "their work") || saving.ExitCode() == 0 && !slices.Contains(contents, "new") {
			t.Errorf("after exit status %d the server has %q", saving.ExitCode(), c.Tree(t))
		}
	})
}

func TestCloudSaveAsideFailsIfTheBackupCannotBeCopied(t *testing.T) {
	t.Parallel()
	c, id := startCloudWithDocument(t)
	m, faulty := faultyMount(t, c.Server)
	faulty.Always(proxy.Is("COPY"), proxy.Refuse(http.StatusInsufficientStorage, 0))
	wantEqual(t, "the save succeeds", m.Try(saveAside).Code == 0, false)
	wantTree(t, c.Tree(t), testserver.Tree{"doc~": "the old"})
	m.Sh(`mv doc~ doc`) // as vim does
	wantEqual(t, "id", c.id(t, "doc"), id)

	// A log must be rotated also where there is no room for a copy.
	m.Allow(`stay with its backup`).Sh(`mv doc doc.1; printf new > doc`)
	wantTree(t, c.Tree(t), testserver.Tree{"doc": "new", "doc.1": "the old"})
}

func TestCloudSaveThatArrivesWithAnotherHashIsNotAcknowledged(t *testing.T) {
	t.Parallel()
	c, _ := startCloudWithDocument(t)
	var toGarble atomic.Int32
	front := c.Behind(t, func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.Method == http.MethodPut && r.ContentLength > 0 && toGarble.Add(-1) >= 0 {
				r.Body = io.NopCloser(strings.NewReader(strings.Repeat("?", int(r.ContentLength))))
			}
			next.ServeHTTP(w, r)
		})
	})
	m := mountNextcloud(t, front).Allow(`other content|always`)
	toGarble.Store(1)
	m.Sh(`echo mended | cat > once`)
	wantStored(t, c.Server, "once", "mended\n")

	toGarble.Store(100)
	wantEqual(t, "the save succeeds", m.Try(`echo kept | cat > always`).Code == 0, false)
	wantEqual(t, "its content is kept", strings.Contains(m.Davfs("recover").Stdout, "always"), true)
}

// That is how Nextcloud can behave for a file that someone has shared with the user.
func TestCloudSaveAsideFindsADocumentThatIsDeniedUntilItsFolderIsListed(t *testing.T) {
	inEachSaveMode(t, func(t *testing.T, mode string) {
		c, id := startCloudWithDocument(t)
		var denied atomic.Bool
		front := c.Behind(t, func(next http.Handler) http.Handler {
			return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				switch {
				case r.Method == "MOVE" || r.Header.Get("Depth") == "1":
					denied.Store(r.Method == "MOVE")
				case r.Method == "PROPFIND" && denied.Load() && strings.Contains(r.URL.Path, "/doc"):
					w.WriteHeader(http.StatusNotFound)
					return
				}
				next.ServeHTTP(w, r)
			})
		})
		m := mountNextcloud(t, front, mode, neverRefresh)
		m.Sh(`ls; mv doc doc~; printf first > doc; rm doc~; davfs sync .`)
		m.Sh(saveAside + `; davfs sync .`) // by now the server is trusted with renames
		wantTree(t, c.Tree(t), testserver.Tree{"doc": "new", "doc~": "first"})
		wantEqual(t, "id", c.id(t, "doc"), id)
	})
}

func TestCloudSaveAsideMakesItsBackupAfterAnOutage(t *testing.T) {
	t.Parallel()
	c, _ := startCloudWithDocument(t)
	m, faulty := faultyMount(t, c.Server, "timeout=1")
	gate := holdAt(t, faulty, proxy.Is("COPY"), proxy.HoldRequest)
	saving := startScript(t, m, saveAside)
	awaitGate(t, gate)
	faulty.SetDown(true)
	wantEqual(t, "the create fails", saving.Exited(testenv.Patience) && saving.ExitCode() != 0, true)
	faulty.SetDown(false)
	gate.Open()
	testenv.Eventually(t, "the backup is there", func() bool { return c.Exists(t, "doc~") })
	wantStored(t, c.Server, "doc~", "the old")
}

func TestCloudSaveAsideThatWasQueuedMeetsAnotherSaveAsAConflict(t *testing.T) {
	t.Parallel()
	c, _ := startCloudWithDocument(t)
	m, faulty := faultyMount(t, c.Server, "writeback", neverRefresh)
	m.Allow(`conflict|changed on the server`)
	gate := holdAt(t, faulty, proxy.Is("MOVE", "doc"), proxy.HoldRequest)
	m.Sh(`ls; ` + saveAside)
	awaitGate(t, gate)
	c.Must(t, http.MethodPut, "doc", "their work", "X-OC-Mtime: 1000000000")
	gate.Open()
	wantEqual(t, "sync succeeds", m.Try(`davfs sync .`).Code == 0, false)
	wantStored(t, c.Server, "doc", "their work")
	wantEqual(t, "ours is beside it", slices.Contains(slices.Collect(maps.Values(c.Tree(t))), "new"), true)
}

func TestCloudSaveAsideHoldsALock(t *testing.T) {
	t.Parallel()
	c := quirks.StartNextcloud(t, quirks.NextcloudOptions{FilesLock: true})
	c.Put(t, "doc", "the old")
	m := mountNextcloud(t, c.Server)
	m.Sh(`mv doc doc~`)
	openFile(t, m.Path("doc"), os.O_WRONLY|os.O_CREATE)
	wantEqual(t, "locked", c.Locked(t, "doc"), true)
}

func TestCloudSaveAsideHidesItsStepsFromALookAtTheBackup(t *testing.T) {
	t.Parallel()
	c, _ := startCloudWithDocument(t)
	m, faulty := faultyMount(t, c.Server, "writeback", quickRefresh)
	gate := holdAt(t, faulty, proxy.Is("COPY"), proxy.HoldRequest)
	m.Sh(saveAside)
	awaitGate(t, gate)
	outlastQuickRefresh()
	looking := startScript(t, m, `cat doc~`)
	looking.Exited(time.Second) // time to get a wrong answer
	gate.Open()
	awaitSuccess(t, looking)
}
