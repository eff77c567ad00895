package e2e

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver"
)

// BenchmarkOfflineBacklog queues 100,000 changes without the server: new files, in folders of 100.
// It then measures what the idle mount costs, before and after a restart.
func BenchmarkOfflineBacklog(b *testing.B) {
	const folders, files = 1000, 99
	for b.Loop() {
		m, link := mountOnALink(b, testserver.Start(b, testserver.Embedded, testserver.Options{}), "writeback")
		m.Sh("ls")
		link.SetDown(true)
		for folder := range folders {
			check(b, os.Mkdir(m.Path(strconv.Itoa(folder)), 0o755))
			for file := range files {
				writeFile(b, m.Path(fmt.Sprint(folder, "/", file)), "content")
			}
		}
		m.Sh("sync .")
		b.ReportMetric(processorTime(b, m).Seconds(), "cpu-s/queueing")
		b.ReportMetric(idlePercent(b, m), "%cpu/idle")
		m.Kill()
		m.StartLimit = 10 * time.Minute
		m.Remount()
		b.ReportMetric(processorTime(b, m).Seconds(), "cpu-s/restart")
		b.ReportMetric(idlePercent(b, m), "%cpu/idle-after-restart")
		b.ReportMetric(float64(procFields(b, m, "statm")[1]*int64(os.Getpagesize())>>20), "MiB")
		wantEqual(b, "queued changes", mountReport(b, m).Backlog.Changes, folders*(files+1))
		m.Kill()
	}
}

// idlePercent is the daemon's share of one core, over long enough to include Go's periodic garbage collection.
func idlePercent(b *testing.B, m *testmount.Mount) float64 {
	const step, longestSettling, span = 10 * time.Second, 2 * time.Minute, 150 * time.Second
	// First it flushes what was queued, and gives back memory.
	for waited, last := time.Duration(0), processorTime(b, m); waited < longestSettling; waited += step {
		time.Sleep(step)
		now := processorTime(b, m)
		if now-last < step/100 {
			break
		}
		last = now
	}
	before := processorTime(b, m)
	time.Sleep(span)
	return 100 * (processorTime(b, m) - before).Seconds() / span.Seconds()
}

func processorTime(b *testing.B, m *testmount.Mount) time.Duration {
	const user, system, tick = 13, 14, 10 * time.Millisecond
	stat := procFields(b, m, "stat")
	return time.Duration(stat[user]+stat[system]) * tick
}

// procFields returns the numbers in one of the daemon's files in /proc, with 0 for each word.
func procFields(b *testing.B, m *testmount.Mount, file string) (numbers []int64) {
	for field := range strings.FieldsSeq(readFile(b, fmt.Sprintf("/proc/%d/%s", m.Daemon().PID(), file))) {
		number, _ := strconv.ParseInt(field, 10, 64)
		numbers = append(numbers, number)
	}
	return numbers
}
