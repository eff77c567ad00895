package davclient_test

import (
	"context"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testserver/quirks"
)

// threeParts is content that goes up in three chunks.
var threeParts = sync.OnceValue(func() string { return noise(2*quirks.ChunkSize + 1000) })

func TestNextcloudIsRecognised(t *testing.T) {
	t.Parallel()
	cloud := quirks.StartNextcloud(t, quirks.NextcloudOptions{Quota: 1000})
	front, recorder := cloud.Record(t)
	p := connect(t, front, davclient.Options{})
	caps := p.Capabilities()
	equal(t, "Server", caps.Server, "Nextcloud 31.0.0")
	equal(t, "extensions", caps.SetsModTime && caps.MoveDropsID && caps.ChunkedUploads && !caps.Locks, true)
	for _, name := range []string{".HTaccess", "con.txt", `a\b`, "x.part", "a\tb"} {
		wantErr(t, p.CheckName(name), davclient.ErrBadName)
	}
	check(t, p.CheckName("console.txt"))

	dated := upload("x")
	for path, modTime := range map[string]time.Time{"old": time.Unix(1e9, 0).UTC(), "epoch": time.Unix(0, 0)} {
		dated.ModTime = modTime
		check(t, p.Put(t.Context(), path, dated, absent()))
	}
	equal(t, "date", p.stat("old").ModTime.Unix(), 1e9)
	check(t, p.SetProperties(t.Context(), "old", false, davclient.PropertyUpdate{ModTime: time.Unix(15e8, 0)}, nil))
	version := p.stat("old")
	equal(t, "date", version.ModTime.Unix(), 15e8)

	recorder.Reset()
	_, err := p.get("old", version, 0, 1)
	check(t, err)
	equal(t, "requests for a download known by OC-ETag", len(recorder.Requests()), 1)

	equal(t, "ReadOnly", version.ReadOnly, false)
	cloud.ShareReadOnly("old")
	equal(t, "ReadOnly", p.stat("old").ReadOnly, true)
	wantErr(t, p.Put(t.Context(), "big", upload(noise(2000)), absent()), davclient.ErrQuota)
	wantErr(t, p.Put(t.Context(), "big", upload(threeParts()), absent()), davclient.ErrQuota)
	equal(t, "uploads left", cloud.Uploads(), 0)
}

func TestChunkedUploadKeepsIDLockAndDate(t *testing.T) {
	t.Parallel()
	for _, options := range []quirks.NextcloudOptions{{FilesLock: true}, {FilesLock: true, Legacy: true}} {
		cloud := quirks.StartNextcloud(t, options)
		front, recorder := cloud.Record(t)
		p := connect(t, front, davclient.Options{})
		version, id := p.create("big é", "old"), cloud.FileID("big é")
		content := upload(threeParts())
		var sent atomic.Int64
		content.ModTime, content.Progress = time.Unix(1e9, 0), sent.Store
		lock := p.lock("big é")
		recorder.Reset()
		check(t, p.Put(t.Context(), "big é", content, matching(version, lock)))
		equal(t, "PUTs", len(recorder.Requests().Method(http.MethodPut)), 3)
		equal(t, "progress", sent.Load(), content.Size)
		equal(t, "content", p.read("big é"), threeParts())
		equal(t, "date", p.stat("big é").ModTime.Unix(), 1e9)
		equal(t, "file id", cloud.FileID("big é"), id)
	}
}

func TestChunkedUploadResumesInAnotherClient(t *testing.T) {
	t.Parallel()
	cloud := quirks.StartNextcloud(t, quirks.NextcloudOptions{})
	content := upload(threeParts())
	content.ID = "entry 7"
	ctx, interrupt := context.WithCancel(t.Context())
	var stored atomic.Int32
	// The second part waits for the others, which shows too that they go in parallel.
	first := connect(t, cloud.Behind(t, func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if strings.HasSuffix(r.URL.Path, "/00002") {
				<-ctx.Done()
				return
			}
			if next.ServeHTTP(w, r); r.Method == http.MethodPut && stored.Add(1) == 2 {
				interrupt()
			}
		})
	}), davclient.Options{})
	if first.Put(ctx, "big", content, absent()) == nil {
		t.Fatal("the interrupted upload succeeded")
	}
	front, recorder := cloud.Record(t)
	second := connect(t, front, davclient.Options{})
	check(t, second.Put(t.Context(), "big", content, absent()))
	equal(t, "PUTs", len(recorder.Requests().Method(http.MethodPut)), 1)
	equal(t, "content", second.read("big"), threeParts())
}

func TestFinalMoveIsSettledByLooking(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		statuses []int // answers to the first MOVEs
		joins    bool  // the last of those is carried out all the same
	}{
		"timeout after joining":  {[]int{504}, true},
		"timeout before joining": {[]int{504}, false},
		"still joining":          {[]int{504, 423, 423}, true},
		"gone after joining":     {[]int{404}, true},
	} {
		t.Run(name, func(t *testing.T) {
			cloud := quirks.StartNextcloud(t, quirks.NextcloudOptions{})
			var moves atomic.Int32
			front, recorder := cloud.Behind(t, func(next http.Handler) http.Handler {
				return intercept("MOVE", func(w http.ResponseWriter, r *http.Request) bool {
					n := int(moves.Add(1))
					if n > len(c.statuses) {
						return false
					}
					if n == len(c.statuses) && c.joins {
						next.ServeHTTP(httptest.NewRecorder(), r)
					}
					w.WriteHeader(c.statuses[n-1])
					return true
				})(next)
			}).Record(t)
			p := connect(t, front, davclient.Options{})
			check(t, p.Put(t.Context(), "big", upload(threeParts()), absent()))
			equal(t, "PUTs", len(recorder.Requests().Method(http.MethodPut)), 3)
			equal(t, "content", cloud.Get(t, "big"), threeParts())
		})
	}
}

func TestChunkedUploadLosesToAWriteDuringIt(t *testing.T) {
	t.Parallel()
	for _, existed := range []bool{false, true} {
		cloud := quirks.StartNextcloud(t, quirks.NextcloudOptions{})
		theirs := strings.Repeat("t", len(threeParts()))
		p := connect(t, cloud.Behind(t, intercept("MOVE", func(http.ResponseWriter, *http.Request) bool {
			cloud.Put(t, "big", theirs)
			return false
		})), davclient.Options{})
		cond := absent()
		if existed {
			cond = matching(p.create("big", "old"))
			made := time.Now().Unix()
			testenv.Eventually(t, "a write would get another ETag", func() bool { return time.Now().Unix() > made })
		}
		wantErr(t, p.Put(t.Context(), "big", upload(threeParts()), cond), davclient.ErrPrecondition)
		equal(t, "content", cloud.Get(t, "big"), theirs)
		equal(t, "uploads left", cloud.Uploads(), 0)
	}
}
