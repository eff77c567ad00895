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
	"golang.org/x/sys/unix"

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

// Writing back a mapped page clears what lies beyond the end of the file, which may be a write on its way.
func TestRaceMappedWriteDuringGrowthLeavesNoOldPages(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	m := testmount.New(t, srv)
	for round := range 10 {
		name := fmt.Sprint(round)
		writeFile(t, m.Path(name), record(0, 0))
		grower, mapper := openFile(t, m.Path(name), os.O_RDWR), openFile(t, m.Path(name), os.O_RDWR)
		mapped, err := unix.Mmap(int(mapper.Fd()), 0, 1, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
		check(t, err)
		copyThroughKernel(t, mapped, []byte("!"))
		var group errgroup.Group
		for i := range 20 {
			if i == 1 {
				group.Go(func() error { return unix.Munmap(mapped) })
			}
			writeAt(t, grower, int64((i+1)*len(record(0, 0))), record(1, i))
		}
		check(t, errors.Join(group.Wait(), grower.Close(), mapper.Close()))
		wantStored(t, srv, name, readFile(t, m.Path(name)))
	}
}
