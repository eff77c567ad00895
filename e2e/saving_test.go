package e2e

import (
	"io"
	"net/http"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver"
)

// interceptPuts returns a front on which handle answers every PUT.
func interceptPuts(t *testing.T, srv *testserver.Server, handle func(w http.ResponseWriter, r *http.Request, next http.Handler)) *testserver.Server {
	t.Helper()
	return srv.Behind(t, func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.Method == http.MethodPut {
				handle(w, r, next)
			} else {
				next.ServeHTTP(w, r)
			}
		})
	})
}

func TestRedirectionNeverPublishesAnEmptyFile(t *testing.T) {
	t.Parallel()
	srv, recorder := startEmbedded(t).Record(t)
	srv.Put(t, "old", "old content")
	m := testmount.Acquainted(t, srv)
	recorder.Reset()

	m.Sh(`echo x > old; echo y > new; /bin/echo z > child`)

	wantTree(t, srv.Tree(t), testserver.Tree{"old": "x\n", "new": "y\n", "child": "z\n"})
	puts := recorder.Requests().Method(http.MethodPut)
	if in, _ := puts.Bytes(); len(puts) != 3 || in != 6 {
		t.Fatalf("want one PUT of 2 bytes for each file, got:%s", puts)
	}
}

func TestServerKeepsOldContentUntilTheSave(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	srv.Put(t, "f", "old")
	m := testmount.New(t, srv)

	f := openFile(t, m.Path("f"), os.O_WRONLY|os.O_TRUNC)
	writeAt(t, f, 0, "new content")
	wantEqual(t, "size in the mount", statFile(t, m.Path("f")).Size, 11)
	wantContent(t, m.Path("f"), "new content")
	wantStored(t, srv, "f", "old")
	check(t, f.Close())
	wantStored(t, srv, "f", "new content")
}

func TestFileThatIsNeverWrittenIsSentOnRelease(t *testing.T) {
	onServers(t, []testserver.Kind{testserver.Embedded, testserver.Apache, testserver.GoWebDAV}, func(t *testing.T, srv *testserver.Server) {
		srv.Put(t, "emptied", "old")
		testmount.New(t, srv).Sh(`: > created; : > emptied; touch touched`)
		testenv.Eventually(t, "the server has three empty files", func() bool {
			return srv.Tree(t).Diff(testserver.Tree{"created": "", "emptied": "", "touched": ""}) == ""
		})
	})
}

func TestEveryPutHasALengthAndAPrecondition(t *testing.T) {
	onServers(t, []testserver.Kind{testserver.Embedded, testserver.Apache, testserver.GoWebDAV}, func(t *testing.T, direct *testserver.Server) {
		srv, recorder := direct.Record(t)
		srv.Put(t, "old", "old")
		testmount.New(t, srv).Sh(`echo 1 > new; echo 2 >> new; echo 3 > old; head -c 3000000 /dev/zero | cat > piped`)

		puts := recorder.Requests().Method(http.MethodPut)
		if len(puts) < 4 {
			t.Fatalf("four saves gave only:%s", puts)
		}
		for _, put := range puts {
			if put.ContentLength < 0 || put.Header.Get("If")+put.Header.Get("If-Match")+put.Header.Get("If-None-Match") == "" {
				t.Errorf("PUT %s has length %d and headers %v", put.Path, put.ContentLength, put.Header)
			}
		}
	})
}

func TestSaveFailsIfTheServerStoresLessThanItAccepted(t *testing.T) {
	t.Parallel()
	srv := interceptPuts(t, startEmbedded(t), func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		body, _ := io.ReadAll(r.Body)
		r.ContentLength = int64(len(body) / 2)
		r.Body = io.NopCloser(strings.NewReader(string(body[:r.ContentLength])))
		next.ServeHTTP(w, r)
	})
	m := testmount.New(t, srv).Allow(`path=f\b`)

	if err := os.WriteFile(m.Path("f"), []byte(noise(10*kib, 1)), 0o644); err == nil {
		t.Fatal("the save succeeded with half of it stored")
	}
}

func TestRefusedSaveGivesItsErrnoAndDeletesNothing(t *testing.T) {
	t.Parallel()
	for name, refusal := range map[string]struct {
		status int
		body   string
		errno  syscall.Errno
	}{
		"quota":       {http.StatusInsufficientStorage, `<error xmlns="DAV:"><quota-not-exceeded/></error>`, syscall.EDQUOT},
		"disk":        {http.StatusInsufficientStorage, `<error xmlns="DAV:"><sufficient-disk-space/></error>`, syscall.ENOSPC},
		"unexplained": {http.StatusInsufficientStorage, "", syscall.ENOSPC},
		"locked":      {http.StatusLocked, "", syscall.EBUSY},
		"forbidden":   {http.StatusForbidden, "", syscall.EACCES},
		"too-large":   {http.StatusRequestEntityTooLarge, "", syscall.EFBIG},
		"too-long":    {http.StatusRequestURITooLong, "", syscall.ENAMETOOLONG},
		"not-allowed": {http.StatusMethodNotAllowed, "", syscall.ENOTSUP},
		"unknown":     {http.StatusNotImplemented, "", syscall.ENOTSUP},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			srv, recorder := interceptPuts(t, startEmbedded(t), func(w http.ResponseWriter, r *http.Request, _ http.Handler) {
				_, _ = io.Copy(io.Discard, r.Body)
				w.Header().Set("Content-Type", "application/xml")
				w.WriteHeader(refusal.status)
				_, _ = io.WriteString(w, refusal.body)
			}).Record(t)
			srv.Put(t, "f", "old")
			m := testmount.New(t, srv).Allow(`path=f\b`)

			wantErrno(t, os.WriteFile(m.Path("f"), []byte("new content"), 0o644), refusal.errno)

			srv.WaitUnlocked(t)
			wantStored(t, srv, "f", "old")
			wantContent(t, m.Path("f"), "old")
			wantEqual(t, "DELETE requests", len(recorder.Requests().Method(http.MethodDelete)), 0)
		})
	}
}

func TestRenameOverAFileIsOneMove(t *testing.T) {
	onServers(t, testserver.Kinds(), func(t *testing.T, direct *testserver.Server) {
		srv, recorder := direct.Record(t)
		srv.Put(t, "doc", "old")
		m := testmount.Acquainted(t, srv)
		recorder.Reset()
		m.Sh(`echo new > doc.tmp; mv doc.tmp doc`)

		wantTree(t, srv.Tree(t), testserver.Tree{"doc": "new\n"})
		requests := recorder.Requests()
		if len(requests.Method("MOVE")) != 1 || len(requests.Method(http.MethodDelete, http.MethodPut).Path("doc")) != 0 {
			t.Fatalf("want one MOVE, and no DELETE or PUT of the target:%s", requests)
		}
	})
}

func TestExclusiveCreateAsksTheServer(t *testing.T) {
	onServers(t, testserver.Kinds(), func(t *testing.T, srv *testserver.Server) {
		m := testmount.New(t, srv, "file_refresh=600", "dir_refresh=600")
		wantEqual(t, "listing", listNames(t, m.Dir), "")
		srv.Put(t, "file", "theirs")
		srv.Put(t, "target", "theirs")
		srv.Mkdir(t, "folder")
		writeFile(t, m.Path("ours"), "ours")

		wantErrno(t, tryOpen(m.Path("file"), os.O_WRONLY|os.O_CREATE|os.O_EXCL), syscall.EEXIST)
		wantErrno(t, renameNoReplace(m.Path("ours"), m.Path("target")), syscall.EEXIST)
		if srv.Kind != testserver.Rclone { // it answers 201 for a folder that exists
			wantErrno(t, os.Mkdir(m.Path("folder"), 0o755), syscall.EEXIST)
		}

		srv.WaitUnlocked(t)
		wantTree(t, srv.Tree(t), testserver.Tree{"file": "theirs", "target": "theirs", "ours": "ours", "folder/": ""})
	})
}

func TestAnyNameThatLinuxAllowsArrives(t *testing.T) {
	onServers(t, []testserver.Kind{testserver.Embedded, testserver.Apache}, func(t *testing.T, srv *testserver.Server) {
		tree := testserver.Tree{}
		m := testmount.New(t, srv)
		for _, name := range []string{"line\nbreak", "tab\tand\x01control", `back\slash`, "latin1-\xe9", "trailing ", "dots...", "-rf", strings.Repeat("n", 255)} {
			writeFile(t, m.Path(name), name)
			tree[name] = name
		}
		wantErrno(t, tryOpen(m.Path(strings.Repeat("n", 256)), os.O_WRONLY|os.O_CREATE), syscall.ENAMETOOLONG)
		wantTree(t, srv.Tree(t), tree)
		wantTree(t, testserver.ReadTree(t, testmount.New(t, srv).Dir), tree)
	})
}

func TestReadOnlyMountChangesNothing(t *testing.T) {
	t.Parallel()
	srv, recorder := startEmbedded(t).Record(t)
	srv.Put(t, "f", "content")
	m := testmount.New(t, srv, "ro")

	wantContent(t, m.Path("f"), "content")
	wantErrno(t, tryOpen(m.Path("f"), os.O_WRONLY), syscall.EROFS)
	wantErrno(t, os.Mkdir(m.Path("d"), 0o755), syscall.EROFS)
	wantErrno(t, os.Remove(m.Path("f")), syscall.EROFS)
	wantErrno(t, os.Chmod(m.Path("f"), 0o600), syscall.EROFS)

	requests := recorder.Requests()
	if len(requests.Method(http.MethodOptions, http.MethodGet, http.MethodHead, "PROPFIND")) != len(requests) {
		t.Fatalf("not only reads:%s", requests)
	}
}
