package journal

import (
	"bytes"
	"log/slog"
	"net/url"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/fs/spool"
	"github.com/davfs/davfs/internal/test/testserver"
	"github.com/davfs/davfs/locks"
)

const testIdentity = "http://example.org/ alice"

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t *testing.T, dir string) *Journal {
	t.Helper()
	j, err := Open(dir, testIdentity, slog.New(slog.NewTextHandler(t.Output(), nil)))
	check(t, err)
	return j
}

// crash ends the journal with none of Close's flushing.
func crash(t *testing.T, j *Journal) {
	t.Helper()
	j.Stop()
	check(t, j.log.Close())
	check(t, j.guard.Close())
}

// start connects the journal to a server until the test ends.
func start(t *testing.T, j *Journal, srv *testserver.Server) {
	t.Helper()
	base, err := url.Parse(srv.URL)
	check(t, err)
	client, err := davclient.New(base, davclient.Options{Timeout: 10 * time.Second})
	check(t, err)
	table := locks.NewTable(client, locks.Options{Owner: "test", Timeout: time.Minute, Record: j.RecordLock})
	j.Start(Link{Client: client, Locks: table, MaxBacklog: 1 << 20})
	t.Cleanup(func() {
		j.Stop()
		table.Close(t.Context())
		client.Close()
		check(t, j.Close())
	})
}

func draft(t *testing.T, j *Journal, path, content string) *spool.Blob {
	t.Helper()
	b, err := j.NewBlob(0, nil)
	check(t, err)
	check(t, j.Draft(Change{Path: path, Blob: b}))
	_, err = b.WriteAt([]byte(content), 0)
	check(t, err)
	return b
}

func submit(t *testing.T, j *Journal, c Change) *Entry {
	t.Helper()
	e, err := j.Submit(c)
	check(t, err)
	return e
}

// saveNew queues the save of a new file, and returns its id.
func saveNew(t *testing.T, j *Journal, path, content string) uint64 {
	t.Helper()
	file, b := j.NewFile(), draft(t, j, path, content)
	submit(t, j, Change{Op: Put, File: file, Path: path, Target: Ref{File: file}, Blob: b})
	b.Release()
	return file
}

// contents returns all that is kept or queued, by path, the queued marked with a star.
func contents(t *testing.T, j *Journal) map[string]string {
	t.Helper()
	found := map[string]string{}
	for _, kept := range j.Kept() {
		var content bytes.Buffer
		check(t, j.Export(kept.ID, &content))
		if kept.Pending {
			kept.Path += "*"
		}
		found[kept.Path] = content.String()
	}
	return found
}

// readLog returns what a start after a crash would find.
func readLog(t *testing.T, dir string) snapshot {
	t.Helper()
	data, err := os.ReadFile(filepath.Join(dir, logName))
	check(t, err)
	stored, err := parseLog(data)
	check(t, err)
	return stored
}
