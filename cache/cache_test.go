package cache

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/davfs/davfs/davclient"
)

// origin stands for the server's copy of one version.
type origin struct {
	data    []byte
	fetched atomic.Int64
}

func newOrigin(size int) *origin {
	o := &origin{data: make([]byte, size)}
	_, _ = rand.NewChaCha8([32]byte{}).Read(o.data)
	return o
}

func (o *origin) fetch(_ context.Context, off, length int64, w io.Writer) error {
	o.fetched.Add(length)
	_, err := w.Write(o.data[off : off+length])
	return err
}

func (o *origin) open(s *Store, path, version string) *Content {
	return s.Open(path, version, int64(len(o.data)))
}

func (o *origin) expect(t *testing.T, c *Content, off, length int) {
	t.Helper()
	got := make([]byte, length)
	n, err := c.ReadAt(t.Context(), got, int64(off), o.fetch)
	if want := o.data[off:min(len(o.data), off+length)]; err != nil || !bytes.Equal(got[:n], want) {
		t.Errorf("%d bytes at %d: got %d wrong or missing bytes, error %v", length, off, n, err)
	}
}

func openStore(t *testing.T, dir string, limit int64) *Store {
	t.Helper()
	s, err := OpenStore(dir, limit)
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func TestConcurrentReadsAreRightWhileEvictionKeepsTheLimit(t *testing.T) {
	const limit = 3 * segmentSize
	o, s := newOrigin(12*segmentSize+17), openStore(t, t.TempDir(), limit)
	c := o.open(s, "f", "1")
	var readers sync.WaitGroup
	for range 6 {
		readers.Go(func() {
			var ahead ReadAhead
			for range 100 {
				off, length := rand.N(len(o.data)), 1+rand.N(400_000)
				ahead.Note(c, int64(off), int64(length), o.fetch)
				o.expect(t, c, off, length)
			}
		})
	}
	readers.Wait()
	c.Wait(t.Context())
	c.Close()
	if s.Used() > limit {
		t.Errorf("%d bytes are cached, over the limit of %d", s.Used(), limit)
	}
}

func TestBytesOfAFailedDownloadAreNeverServed(t *testing.T) {
	o := newOrigin(1000)
	c := o.open(openStore(t, t.TempDir(), segmentSize), "f", "1")
	defer c.Close()
	_, err := c.ReadAt(t.Context(), make([]byte, 1000), 0, func(_ context.Context, _, length int64, w io.Writer) error {
		_, _ = w.Write(make([]byte, length))
		return davclient.ErrChanged
	})
	if !errors.Is(err, davclient.ErrChanged) {
		t.Fatalf("the read gave %v", err)
	}
	o.expect(t, c, 0, 1000)
}

func TestADownloadThatEndsEarlyWithoutAnErrorIsNotTakenForWhole(t *testing.T) {
	o := newOrigin(1000)
	c := o.open(openStore(t, t.TempDir(), segmentSize), "f", "1")
	defer c.Close()
	_, err := c.ReadAt(t.Context(), make([]byte, 1000), 0, func(ctx context.Context, off, length int64, w io.Writer) error {
		return o.fetch(ctx, off, length/2, w)
	})
	if !errors.Is(err, io.ErrUnexpectedEOF) {
		t.Errorf("the read gave %v", err)
	}
	o.expect(t, c, 0, 1000)
}

func TestContentOutlastsACloseAndACrashButNotANewVersion(t *testing.T) {
	o, dir := newOrigin(5000), t.TempDir()
	fetchedBy := func(s *Store, path, version string) int64 {
		before := o.fetched.Load()
		c := o.open(s, path, version)
		defer c.Close()
		o.expect(t, c, 0, 5000)
		return o.fetched.Load() - before
	}
	s := openStore(t, dir, segmentSize)
	fetchedBy(s, "a/\xff", "1")
	s.Move("a", "b", true)
	if err := s.Close(); err != nil {
		t.Fatal(err)
	}
	s = openStore(t, dir, segmentSize)
	if n := fetchedBy(s, "b/\xff", "1"); n != 0 {
		t.Errorf("after a close, %d bytes were fetched again", n)
	}
	if n := fetchedBy(s, "b/\xff", "2"); n != 5000 {
		t.Errorf("of a new version, %d bytes were fetched", n)
	}
	if n := fetchedBy(openStore(t, dir, segmentSize), "b/\xff", "2"); n != 0 {
		t.Errorf("after a crash, %d bytes were fetched", n)
	}
}

func TestReadingSurvivesTheCacheBeingDeleted(t *testing.T) {
	o, dir := newOrigin(5000), t.TempDir()
	s := openStore(t, dir, segmentSize)
	for range 3 {
		c := o.open(s, "f", "1")
		o.expect(t, c, 0, 5000)
		c.Close()
		if err := os.RemoveAll(dir); err != nil {
			t.Fatal(err)
		}
	}
}

func TestTheLatestListingIsFoundAtOnceWhateverTheBudget(t *testing.T) {
	for _, budget := range []int64{1, 1 << 20} {
		listings, err := NewListings(budget)
		if err != nil {
			t.Fatal(err)
		}
		for i := range uint64(500) {
			name := fmt.Sprint("name", i)
			listings.Put(i/2, NewListing(time.Now(), []davclient.Resource{{Name: name}, {Name: "other"}}))
			if got := listings.Get(i / 2); got == nil || got.Find(name) == nil || got.Find("absent") != nil {
				t.Fatalf("with a budget of %d, listing %d came back as %v", budget, i, got)
			}
		}
		if listings.Put(249, nil); listings.Get(249) != nil {
			t.Errorf("with a budget of %d, a removed listing is still there", budget)
		}
		listings.Close()
	}
}
