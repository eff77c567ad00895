package e2e

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"sync/atomic"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/davfs/davfs/internal/test/testmount"
)

// The kernel drops pages before a write that bypasses them, so a read just then brings the old ones back.
func TestRaceReadDuringWriteLeavesNoOldPages(t *testing.T) {
	t.Parallel()
	m := testmount.New(t, startEmbedded(t))
	for name, flags := range map[string]int{"append": os.O_WRONLY | os.O_APPEND, "write": os.O_WRONLY} {
		for first, firstFlags := range map[string]int{"reader": os.O_RDONLY, "writer": flags} {
			t.Run(fmt.Sprintf("%s, %s first", name, first), func(t *testing.T) {
				file := m.Path(name + first)
				early := openFile(t, file, firstFlags|os.O_CREATE)
				writer, reader := openFile(t, file, flags), openFile(t, file, os.O_RDONLY)
				want := writeWhileReading(t, writer, reader)
				check(t, errors.Join(early.Close(), writer.Close(), reader.Close()))
				wantContent(t, file, want)
			})
		}
	}
}

// writeWhileReading fails if the reader sees anything but what has been written, which it returns.
func writeWhileReading(t *testing.T, writer, reader *os.File) string {
	const records = 500
	want := strings.Repeat(record(1, 1), records)
	var group errgroup.Group
	var done atomic.Bool
	group.Go(func() error {
		defer done.Store(true)
		for line := range strings.Lines(want) {
			if _, err := writer.WriteString(line); err != nil {
				return err
			}
		}
		return nil
	})
	group.Go(func() error {
		for !done.Load() {
			got, err := io.ReadAll(io.NewSectionReader(reader, 0, int64(len(want))))
			if err != nil || !strings.HasPrefix(want, string(got)) {
				return errors.Join(err, fmt.Errorf("read %d bytes that end in %q", len(got), got[max(0, len(got)-32):]))
			}
		}
		return nil
	})
	check(t, group.Wait())
	return want
}
