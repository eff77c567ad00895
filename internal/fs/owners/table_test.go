package owners

import (
	"bytes"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/davfs/davfs/internal/fs/meta"
)

func open(t *testing.T, filename string) *Table {
	t.Helper()
	table, err := Open(filename, slog.New(slog.DiscardHandler))
	check(t, err)
	t.Cleanup(table.Close)
	return table
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func user(uid uint32) Record { return Record{HasUID: true, UID: uid} }

func wantRecords(t *testing.T, table *Table, want map[string]Record) {
	t.Helper()
	table.polled = time.Time{}
	for path, record := range want {
		if got := table.Get(func() string { return path }); got != record {
			t.Errorf("%q has %+v, want %+v", path, got, record)
		}
	}
	if got := len(table.edits()); got != len(want) {
		t.Errorf("there are %d records, want %d: %+v", got, len(want), table.edits())
	}
}

func TestVersion1IsRead(t *testing.T) {
	frozen, err := os.ReadFile("testdata/version1")
	check(t, err)
	filename := filepath.Join(t.TempDir(), "owners")
	check(t, os.WriteFile(filename, frozen, 0o600))
	ada := Record{HasUID: true, UID: 1001, HasGID: true, Stored: meta.Owner{User: meta.Account{Name: "ada", HasID: true, ID: 1001}}}
	wantRecords(t, open(t, filename), map[string]Record{"": user(7), "moved/a b\xff": ada, "copy/a b\xff": ada})
}

func TestANewerVersionIsRefusedAndLeftAlone(t *testing.T) {
	const newer = "davfs-owners 2\nwhatever\n"
	filename := filepath.Join(t.TempDir(), "owners")
	check(t, os.WriteFile(filename, []byte(newer), 0o600))
	if _, err := Open(filename, slog.Default()); err == nil || !strings.Contains(err.Error(), "newer davfs") {
		t.Errorf("got %v", err)
	}
	if left, _ := os.ReadFile(filename); string(left) != newer {
		t.Errorf("it is now %q", left)
	}
}

func TestTwoMountsShareATable(t *testing.T) {
	filename := filepath.Join(t.TempDir(), "owners")
	a, b := open(t, filename), open(t, filename)
	check(t, a.Set("d/f", user(1)))
	check(t, b.Set("e/old", user(2)))
	b.Move("d", "e")
	check(t, a.Set("e", user(3)))
	for _, table := range []*Table{a, b, open(t, filename)} {
		wantRecords(t, table, map[string]Record{"e": user(3), "e/f": user(1)})
	}
}

func TestATornLineLosesNoOther(t *testing.T) {
	filename := filepath.Join(t.TempDir(), "owners")
	table := open(t, filename)
	check(t, table.Set("a", user(1)))
	check(t, table.Set("torn", user(2)))
	table.Close()
	info, err := os.Stat(filename)
	check(t, err)
	check(t, os.Truncate(filename, info.Size()-5))
	check(t, open(t, filename).Set("b", user(3)))
	wantRecords(t, open(t, filename), map[string]Record{"a": user(1), "b": user(3)})
}

func TestAWastefulLogIsRewrittenOnlyWhenNobodyElseHasIt(t *testing.T) {
	filename := filepath.Join(t.TempDir(), "owners")
	lines := func() int {
		text, err := os.ReadFile(filename)
		check(t, err)
		return bytes.Count(text, []byte("\n"))
	}
	first := open(t, filename)
	for uid := range uint32(2 * minWaste) {
		check(t, first.Set("f", user(uid)))
	}
	second := open(t, filename)
	check(t, first.Set("f", user(1)))
	wantRecords(t, second, map[string]Record{"f": user(1)})
	first.Close()
	second.Close()

	third := open(t, filename)
	check(t, third.Set("g", user(2)))
	if got := lines(); got != 3 {
		t.Errorf("the log has %d lines", got)
	}
	wantRecords(t, open(t, filename), map[string]Record{"f": user(1), "g": user(2)})
}
