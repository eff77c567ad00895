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
		start := time.Now()
		for folder := range folders {
			m.Sh(`mkdir $1; for i in $(seq $2); do echo $i > $1/$i; done`, strconv.Itoa(folder), strconv.Itoa(files))
		}
		m.Sh("sync .")
		b.ReportMetric(time.Since(start).Seconds(), "s/queueing")
		b.ReportMetric(idlePercent(b, m), "%cpu/idle")
		m.Kill()
		start = time.Now()
		m.Remount()
		b.ReportMetric(time.Since(start).Seconds(), "s/restart")
		b.ReportMetric(idlePercent(b, m), "%cpu/idle-after-restart")
		b.ReportMetric(float64(procFields(b, m, "statm")[1]*int64(os.Getpagesize())>>20), "MiB")
		wantEqual(b, "queued changes", mountReport(b, m).Backlog.Changes, folders*(files+1))
		m.Kill()
	}
}

// idlePercent is the daemon's share of one core, over long enough to include Go's periodic garbage collection.
func idlePercent(b *testing.B, m *testmount.Mount) float64 {
	const settling, span, ticksPerSecond = 10 * time.Second, 150 * time.Second, 100
	ticks := func() int64 {
		stat := procFields(b, m, "stat")
		return stat[13] + stat[14]
	}
	time.Sleep(settling)
	before := ticks()
	time.Sleep(span)
	return 100 * float64(ticks()-before) / ticksPerSecond / span.Seconds()
}

// procFields returns the numbers in one of the daemon's files in /proc, with 0 for each word.
func procFields(b *testing.B, m *testmount.Mount, file string) (numbers []int64) {
	for field := range strings.FieldsSeq(readFile(b, fmt.Sprintf("/proc/%d/%s", m.Daemon().PID(), file))) {
		number, _ := strconv.ParseInt(field, 10, 64)
		numbers = append(numbers, number)
	}
	return numbers
}
