package cache

import (
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/davfs/davfs/internal/test/testenv"
)

// The filesystem adopts under the mutex that every lookup needs.
func TestAdoptDoesNotWaitForACopy(t *testing.T) {
	t.Parallel()
	// A pipe on another filesystem cannot be linked, and is as slow to copy as the test likes.
	source := filepath.Join(testenv.SmallDisk(t, 1<<20), "pipe")
	testenv.Check(t, syscall.Mkfifo(source, 0o600))
	pipe, err := os.OpenFile(source, os.O_RDWR, 0)
	testenv.Check(t, err)
	defer pipe.Close()

	s, o := openStore(t, t.TempDir(), 1<<20), newOrigin(1000)
	adopted := make(chan func(), 1)
	go func() { adopted <- s.Adopt("f", "v1", source, 1000, func(_, _ int64) bool { return true }) }()
	select {
	case release := <-adopted:
		release()
	case <-time.After(testenv.Patience):
		t.Fatal("Adopt waits for the copy")
	}
	c := o.open(s, "f", "v1")
	defer c.Close()
	_, err = pipe.Write(o.data)
	testenv.Check(t, err)
	o.expect(t, c, 0, 1000)
	if fetched := o.fetched.Load(); fetched > 0 {
		t.Errorf("%d bytes of adopted content were fetched", fetched)
	}
}

// The download of the next may be the request that finds the server gone.
func TestAWholeAmbiguousCopyStaysUntilTheNextIsWhole(t *testing.T) {
	t.Parallel()
	for _, next := range []string{"v1", "v1~1.2.4.0"} {
		s, o := openStore(t, t.TempDir(), 1<<20), newOrigin(1000)
		first := s.Open("f", "v1~1.2.3.0", 1000)
		testenv.Check(t, first.Fill(t.Context(), 1000, o.fetch))
		first.Close()
		s.Open("f", next, 1000).Close()
		if key, _ := s.WholeVersion("f"); key != "v1~1.2.3.0" {
			t.Errorf("after opening %q, the whole version is %q", next, key)
		}
	}
}
