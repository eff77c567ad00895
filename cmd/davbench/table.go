package main

import (
	"fmt"
	"os"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

func seconds(d time.Duration) string {
	switch s := d.Seconds(); {
	case s < 0.1:
		return fmt.Sprintf("%.3f s", s)
	case s < 10:
		return fmt.Sprintf("%.2f s", s)
	default:
		return fmt.Sprintf("%.1f s", s)
	}
}

func mebibytes(n int64) string { return fmt.Sprintf("%d MiB", (n+mib/2)/mib) }

func thousands(n int) string {
	if n < 1000 {
		return strconv.Itoa(n)
	}
	return fmt.Sprintf("%s,%03d", thousands(n/1000), n%1000)
}

func (c cell) String() string {
	if c.err != nil {
		return "failed"
	}
	return seconds(c.time)
}

func markdown(header []string, lines [][]string) string {
	var text strings.Builder
	for _, cells := range slices.Concat([][]string{header, slices.Repeat([]string{"---"}, len(header))}, lines) {
		text.WriteString("| " + strings.Join(cells, " | ") + " |\n")
	}
	return text.String()
}

// speedup compares davfs with the fastest peer that finished. It is 0 if either side has no time.
func (r result) speedup() float64 {
	ours, ok := r.cells[davfsName]
	var best time.Duration
	for name, c := range r.cells {
		if name != davfsName && c.err == nil && (best == 0 || c.time < best) {
			best = c.time
		}
	}
	if !ok || ours.err != nil {
		return 0
	}
	return best.Seconds() / ours.time.Seconds()
}

func speedTable(clients []client, results []result) string {
	header := []string{"Workload", "Link"}
	for _, c := range clients {
		header = append(header, c.name)
	}
	header = append(header, "Against the best peer", "Limit", "davfs requests", "davfs peak RSS")
	var lines [][]string
	for _, r := range results {
		line := []string{strings.ReplaceAll(r.row.title, "|", `\|`), string(r.row.link)}
		for _, c := range clients {
			line = append(line, r.cells[c.name].String())
		}
		var speedup, requests, peak string
		if ratio := r.speedup(); ratio > 0 {
			speedup = fmt.Sprintf("%.2fx", ratio)
		}
		if ours, ok := r.cells[davfsName]; ok && ours.err == nil {
			requests, peak = strconv.Itoa(ours.traffic.total()), mebibytes(ours.peak)
		}
		lines = append(lines, append(line, speedup, seconds(r.limit)+" ("+r.row.limit.label+")", requests, peak))
	}
	return markdown(header, lines)
}

func growthTable(clients []client, results []result) string {
	var lines [][]string
	for _, c := range clients {
		times := map[string]time.Duration{}
		for _, r := range results {
			measured, growth := r.cells[c.name], ""
			if measured.err == nil {
				times[r.row.id] = measured.time
				if smaller, ok := times[r.row.smaller]; ok {
					growth = fmt.Sprintf("%.1fx", measured.time.Seconds()/smaller.Seconds())
				}
			}
			lines = append(lines, []string{
				r.row.title, string(r.row.link), c.name, measured.String(), growth, mebibytes(measured.peak), mebibytes(measured.resident),
			})
		}
	}
	return markdown([]string{"Workload", "Link", "Client", "Time", "Against the smaller size", "Peak RSS", "RSS at the end"}, lines)
}

func failureNotes(clients []client, results []result) string {
	var text strings.Builder
	for _, r := range results {
		for _, c := range clients {
			if err := r.cells[c.name].err; err != nil {
				fmt.Fprintf(&text, "\n%s failed in %s (%s): %s\n", c.name, r.row.title, r.row.link, firstLine(err.Error()))
			}
		}
	}
	return text.String()
}

func setupNote(clients []client, runs int) string {
	cpuinfo, _ := os.ReadFile("/proc/cpuinfo")
	_, model, _ := strings.Cut(string(cpuinfo), "model name")
	var system unix.Utsname
	var memory unix.Sysinfo_t
	_, _ = unix.Uname(&system), unix.Sysinfo(&memory)
	text := fmt.Sprintf("Median of %d. %d cores of %s, %.0f GiB, Linux %s, %s.\n",
		runs, runtime.NumCPU(), strings.TrimLeft(firstLine(model), ": "), float64(memory.Totalram)*float64(memory.Unit)/gib,
		unix.ByteSliceToString(system.Release[:]), runtime.Version())
	for _, c := range clients {
		if c.version != "" {
			text += c.name + " is " + c.version + ".\n"
		}
	}
	return text
}
