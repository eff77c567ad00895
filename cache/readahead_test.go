package cache

import (
	"context"
	"fmt"
	"io"
	"sync/atomic"
	"testing"
)

func TestReadAheadWastesAQuarterAtMost(t *testing.T) {
	const mib, piece = 1 << 20, 128 << 10
	for _, c := range []struct{ files, each int64 }{{1, 24 * mib}, {80, 2 * piece}} {
		s := openStore(t, t.TempDir(), 1<<30)
		var fetched atomic.Int64
		zeros := make([]byte, piece)
		fetch := func(_ context.Context, _, length int64, w io.Writer) (err error) {
			for fetched.Add(length); length > 0 && err == nil; length -= piece {
				_, err = w.Write(zeros[:min(length, piece)])
			}
			return err
		}
		for i := range c.files {
			content := s.Open(fmt.Sprint(i), "1", 1<<30)
			var ahead ReadAhead
			for off := int64(0); off < c.each; off += piece {
				ahead.Note(content, off, piece, fetch)
				if _, err := content.ReadAt(t.Context(), make([]byte, piece), off, fetch); err != nil {
					t.Fatal(err)
				}
			}
			content.Wait(t.Context())
			content.Close()
			s.Remove(fmt.Sprint(i))
		}
		read := c.files * c.each
		if unread := fetched.Load() - read; unread < 16*mib || unread > read/4+32*mib {
			t.Errorf("%+v: %d MiB were fetched and not read", c, unread/mib)
		}
	}
}

func TestAJumpEndsTheGuessesThatItMakesUseless(t *testing.T) {
	const piece, far = 256 << 10, 512 << 20
	content := openStore(t, t.TempDir(), 1<<30).Open("film", "1", 1<<30)
	defer content.Close()
	stalled := func(ctx context.Context, _, _ int64, _ io.Writer) error {
		<-ctx.Done()
		return ctx.Err()
	}
	var ahead ReadAhead
	readAt := func(off int64) (near, farOff int) {
		ahead.Note(content, off, piece, stalled)
		content.store.mu.Lock()
		defer content.store.mu.Unlock()
		for _, d := range content.downloads {
			if !d.abandoned && d.bytes.Start < far {
				near++
			} else if !d.abandoned {
				farOff++
			}
		}
		return near, farOff
	}
	if near, _ := readAt(0); near == 0 {
		t.Fatal("nothing is fetched ahead")
	}
	if near, farOff := readAt(far); near > 0 || farOff == 0 {
		t.Fatalf("after the jump %d guesses are for the old place, and %d for the new", near, farOff)
	}
	if _, farOff := readAt(piece); farOff == 0 {
		t.Fatal("a reader that goes back and forth has lost its guesses")
	}
}
