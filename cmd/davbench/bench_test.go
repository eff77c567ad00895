package main

import (
	"encoding/xml"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

func TestDatasetsHaveTheSizesInTheirTitles(t *testing.T) {
	want := map[string][2]int{"find": {250, 2500}, "grep": {30, 300}, "ls": {0, 20_000}, "rm-r": {30, 300}}
	for _, r := range madeUpRows() {
		data := r.work.server
		if counts, ok := want[r.id]; ok && counts != [2]int{len(data.folders) - 1, len(data.files())} {
			t.Errorf("%s has %d folders and %d files, want %v", r.id, len(data.folders)-1, len(data.files()), counts)
		}
	}
}

func TestChecksNoticeWrongData(t *testing.T) {
	for name, w := range map[string]workload{
		"ls": longListing(3), "read": readWhole(8 * kib), "random": readRandom(8*kib, 4), "grep": grep(oneFile(8 * kib)),
		"parts": readParts(oneFile(8*kib), []part{{loneFile, kib, kib}}),
		"sums":  sortedSums(oneFile(8 * kib)), "cat": catAll(oneFile(8 * kib)), "path": catByPath(oneFile(8 * kib)), "count": countLines(oneFile(8 * kib)),
	} {
		t.Run(name, func(t *testing.T) {
			p := place{mount: t.TempDir(), server: t.TempDir()}
			if err := errors.Join(w.server.create(t.Context(), p.mount), w.server.create(t.Context(), p.server)); err != nil {
				t.Fatal(err)
			}
			for _, damaged := range []bool{false, true} {
				if damaged {
					if err := os.WriteFile(filepath.Join(p.mount, loneFile), []byte(strings.Repeat("x", 8*kib)), 0o644); err != nil {
						t.Fatal(err)
					}
				}
				answer, err := w.run(t.Context(), p)
				if err != nil {
					t.Fatal(err)
				}
				if err := w.check(t.Context(), p, answer); (err != nil) != damaged {
					t.Errorf("damaged is %v, and the check says %v", damaged, err)
				}
			}
		})
	}
}

func TestReportUsesMediansAndShowsFailures(t *testing.T) {
	clients := []client{{name: davfsName}, {name: "davfs2"}, {name: "rclone"}}
	results := []result{summarise(row{title: "a < b"}, map[string][]cell{
		davfsName: {{time: 9 * time.Second}, {time: time.Second, peak: 40 * mib}, {time: 2 * time.Second}},
		"davfs2":  {{time: time.Second}, {err: errors.New("wrong bytes")}, {time: time.Second}},
		"rclone":  {{time: 4 * time.Second}},
	}, nil)}
	table := speedTable(clients, results)
	for _, want := range []string{"| 2.00 s | failed | 4.00 s | 2.00x |", "40 MiB"} {
		if !strings.Contains(table, want) {
			t.Errorf("the table lacks %q:\n%s", want, table)
		}
	}
	if err := xml.Unmarshal([]byte(chart(clients, results)), new(struct{})); err != nil {
		t.Errorf("the chart is not XML: %v", err)
	}
}
