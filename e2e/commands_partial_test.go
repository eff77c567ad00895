package e2e

import (
	"net/http"
	"os"
	"testing"

	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver"
	"github.com/davfs/davfs/internal/test/testserver/proxy"
)

func patchingServers() []testserver.Kind {
	return []testserver.Kind{testserver.Apache, testserver.Sabre}
}

// patchedBefore is a mount on a server that has had the chance to show that it takes partial updates.
func patchedBefore(t *testing.T, srv *testserver.Server, options ...string) *testmount.Mount {
	t.Helper()
	m := testmount.Acquainted(t, srv, options...)
	m.Sh("head -c 4M /dev/zero > warm; davfs sync .; echo more >> warm; rm warm; davfs sync .")
	srv.WaitUnlocked(t)
	return m
}

// appendTail adds four bytes to a file of the given size, and returns the requests that this took.
func appendTail(t *testing.T, srv *testserver.Server, size int, options ...string) (*testmount.Mount, testserver.Requests) {
	t.Helper()
	content := noise(size, 1)
	srv.Put(t, "log", content)
	front, requests := srv.Record(t)
	m := patchedBefore(t, front, options...)
	requests.Reset()
	m.Sh("printf tail >> log")
	made := requests.Requests()
	wantStored(t, srv, "log", content+"tail")
	return m, made
}

func wantSentWhole(t *testing.T, requests testserver.Requests, size int) {
	t.Helper()
	writes := requests.Method("PUT", "PATCH")
	if len(writes) != 1 || writes[0].ContentLength != int64(size) || writes[0].Header.Get("Content-Range") != "" {
		t.Fatalf("want one PUT of %d bytes: %s", size, requests)
	}
}

func TestPartialUpdateAppends(t *testing.T) {
	onServers(t, patchingServers(), func(t *testing.T, srv *testserver.Server) {
		m, requests := appendTail(t, srv, 64*mib)
		in, out := requests.Bytes()
		t.Logf("appending 4 bytes to 64 MiB moved %d bytes of bodies in %d requests", in+out, len(requests))
		wantEqual(t, "under 1 MiB: "+requests.String(), in+out < mib, true)
		wantEqual(t, "downloads", len(requests.Method("GET")), 0)
		for _, write := range requests.Method("PUT", "PATCH") {
			wantEqual(t, "sent under the lock", write.Header.Get("If") != "", true)
		}
		wantEqual(t, "the end, read back", m.Sh("tail -c 4 log"), "tail")
	})
}

func TestPartialUpdateIsNeverAGuess(t *testing.T) {
	// rclone would answer 201 and keep only the piece.
	onServers(t, []testserver.Kind{testserver.Rclone, testserver.Nginx, testserver.Embedded}, func(t *testing.T, srv *testserver.Server) {
		_, requests := appendTail(t, srv, 5*mib)
		wantSentWhole(t, requests, 5*mib+4)
	})
}

func TestPartialUpdateIsNotUsed(t *testing.T) {
	t.Parallel()
	for option, size := range map[string]int{"partial_updates=0": 5 * mib, "use_locks=0": 5 * mib, "partial_updates=1": 100 * kib} {
		t.Run(option, func(t *testing.T) {
			t.Parallel()
			_, requests := appendTail(t, testserver.Start(t, testserver.Apache, testserver.Options{}), size, option)
			wantSentWhole(t, requests, size+4)
		})
	}
}

func TestPartialUpdateIsFinishedAfterACrash(t *testing.T) {
	onServers(t, patchingServers(), func(t *testing.T, srv *testserver.Server) {
		content := noise(8*mib, 1)
		srv.Put(t, "db", content)
		front, faulty := frontWithFaults(t, srv)
		m := patchedBefore(t, front, "writeback")
		faulty.Reset()
		isWrite := func(r proxy.Request) bool { return r.Method == http.MethodPut || r.Method == http.MethodPatch }
		gate := proxy.NewGate()
		defer gate.Open()
		faulty.Inject(isWrite, 1, proxy.HoldReply(gate))

		file := openFile(t, m.Path("db"), os.O_WRONLY)
		writeAt(t, file, mib, "one")
		writeAt(t, file, 5*mib, "two")
		writeAt(t, file, 8*mib, "three")
		check(t, file.Close())
		testenv.Eventually(t, "the first piece", gate.Reached)
		m.Kill()
		halfway := content[:mib] + "one" + content[mib+3:]
		wantStored(t, srv, "db", halfway)

		m.Remount()
		m.Sh("davfs sync .")
		for _, r := range faulty.Requests(proxy.Any) {
			wantEqual(t, r.String()+" is small", r.Length+r.ReplyBytes < mib, true)
		}
		wantTree(t, srv.Tree(t), testserver.Tree{"db": halfway[:5*mib] + "two" + halfway[5*mib+3:] + "three"})
		srv.WaitUnlocked(t)
	})
}
