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
