package audit

import (
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"os"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/davfs/davfs/internal/dav/write"
	"github.com/davfs/davfs/internal/fs/upload"
	"github.com/davfs/davfs/internal/test/testenv"
)

// partsServer takes ranges as Apache does, and gets the requests for an upload's parts wrong at random.
// After each request it checks that the target is one of the contents that it may have.
type partsServer struct {
	*machine
	next http.Handler

	mu      sync.Mutex
	random  *rand.Rand
	lies    int
	allowed []string
	joined  bool
}

func (s *partsServer) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if r.Method == http.MethodOptions {
		w.Header().Set("DAV", "1, <http://apache.org/dav/propset/fs/1>")
		return
	}
	lie := ""
	if strings.Contains(r.URL.Path, "davfs-upload-") && r.Method != http.MethodDelete && s.lies > 0 && oneIn(s.random, 5) {
		s.lies--
		lie = pick(s.random, "acknowledges without acting", "fails after acting", "refuses", "shortens the body", "ignores the range", "has lost the file", "undoes an earlier part")
		s.t.Logf("%s: the server %s", r.Method, lie)
	}
	switch lie {
	case "acknowledges without acting":
		w.WriteHeader(http.StatusNoContent)
		return
	case "refuses":
		w.WriteHeader(pick(s.random, 400, 403, 409, 412, 416, 429, 500, 503, 507))
		return
	case "fails after acting":
		w.WriteHeader(http.StatusBadGateway)
		w = httptest.NewRecorder()
	case "shortens the body":
		r.Body = io.NopCloser(io.LimitReader(r.Body, r.ContentLength/2))
	case "ignores the range":
		r.Header.Del("Content-Range")
		r.Header.Del("Range")
	case "undoes an earlier part":
		if file, err := s.files.OpenFile(r.Context(), r.URL.Path, os.O_RDWR, 0); err == nil && r.Header.Get("Content-Range") != "" {
			_, _ = file.Write(make([]byte, write.PartSize))
		}
	case "has lost the file":
		_ = s.files.RemoveAll(r.Context(), r.URL.Path) // it may not be there
	}
	var off int64
	flags := os.O_RDWR
	if r.Header.Get("If-Match") == "" {
		flags |= os.O_CREATE
	}
	if _, err := fmt.Sscanf(r.Header.Get("Content-Range"), "bytes %d-", &off); err != nil {
		s.next.ServeHTTP(w, r)
	} else if file, err := s.files.OpenFile(r.Context(), r.URL.Path, flags, 0o644); err != nil {
		w.WriteHeader(http.StatusPreconditionFailed)
	} else {
		body, _ := io.ReadAll(r.Body) // it is in memory, as is the file
		_, _ = file.Seek(off, io.SeekStart)
		_, _ = file.Write(body)
		w.WriteHeader(http.StatusNoContent)
	}
	if r.Method == "MOVE" || r.Method == http.MethodPut && r.URL.Path == "/f" {
		s.joined = s.joined || r.Method == "MOVE"
		if now := s.stored()["f"]; !slices.Contains(s.allowed, now) {
			s.t.Errorf("after %s the file has %d bytes that are neither the old nor the new", r.Method, len(now))
		}
	}
}

func TestALargeSaveIsWholeOrNotAtAllThroughLiesAndCuts(t *testing.T) {
	if testing.Short() {
		t.Skip("it moves large files")
	}
	written := make([]byte, upload.From+3<<20+7)
	_, _ = rand.NewChaCha8([32]byte{}).Read(written) // it cannot fail
	final := "header" + string(written[6:])
	var joins int
	for seed := *firstSeed; seed < *firstSeed+max(1, *seedCount/4); seed++ {
		onItsOwnClock(t, fmt.Sprint(seed), func(t *testing.T) {
			random := rand.New(rand.NewPCG(seed, 1))
			m := newMachine(t, oneIn(random, 2))
			s := &partsServer{machine: m, next: m.server, random: rand.New(rand.NewPCG(seed, 2)), lies: random.IntN(3), allowed: []string{"old", final}}
			m.server = s
			m.mount()
			testenv.Check(t, m.write("f", "old", true, func(error) {}))
			testenv.Check(t, m.fs.Sync(m.ctx))
			time.Sleep(timeout)
			if oneIn(random, 2) {
				m.strikeAt(1+random.IntN(60), nil)
			}

			h, err := m.open("f", syscall.O_WRONLY|syscall.O_TRUNC)
			for off := 0; err == nil && off < len(written); off += 1 << 20 {
				err = h.Write(m.ctx, written[off:min(len(written), off+1<<20)], int64(off), process)
				time.Sleep(3 * latency)
			}
			if time.Sleep(time.Duration(random.IntN(20)) * latency); err == nil {
				err = h.Write(m.ctx, []byte("header"), 0, process)
			}
			if err == nil {
				err = h.Sync(m.ctx)
			}
			acknowledged := err == nil && !m.struck.Load()
			if h != nil && !m.struck.Load() {
				_ = m.close(h) // fsync has told
			}

			m.reboot(random)
			s.mu.Lock()
			s.lies = 0
			s.mu.Unlock()
			m.mount()
			time.Sleep(3 * timeout)
			_ = m.fs.Sync(m.ctx) // what was torn fails
			m.unmount()
			files := m.stored()
			if len(files) != 1 || files["f"] != final && (acknowledged || files["f"] != "old") {
				t.Errorf("acknowledged: %v; the server has %v, and %d bytes in the file", acknowledged, slices.Collect(maps.Keys(files)), len(files["f"]))
			}
			if s.joined {
				joins++
			}
		})
	}
	if t.Logf("%d saves were joined from parts", joins); joins == 0 && *seedCount >= quickSeeds {
		t.Error("no save went in parts")
	}
}
