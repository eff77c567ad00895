package journal

import (
	"strings"
	"testing"
	"time"
	"unicode/utf8"
)

func TestConflictNames(t *testing.T) {
	when := time.Date(2026, 3, 4, 5, 6, 7, 0, time.UTC)
	for name, want := range map[string]string{
		"report.odt": "report (conflict 2026-03-04 050607 laptop).odt",
		"Makefile":   "Makefile (conflict 2026-03-04 050607 laptop)",
		".bashrc":    ".bashrc (conflict 2026-03-04 050607 laptop)",
	} {
		if got := conflictName(name, when, "laptop.example.org", 1, false); got != want {
			t.Errorf("%q gave %q, want %q", name, got, want)
		}
	}
	if got, want := conflictName("a b.txt", when, "my_pc", 2, true), "a b-conflict-2026-03-04-050607-my-pc-2.txt"; got != want {
		t.Errorf("the plain name is %q, want %q", got, want)
	}
	long := conflictName(strings.Repeat("é", 125)+".txt", when, "laptop", 2, false)
	if len(long) > maxNameBytes || !utf8.ValidString(long) || !strings.HasSuffix(long, "laptop 2).txt") {
		t.Errorf("a long name gave %q", long)
	}
}

func TestFoldersThatGetPlainConflictNames(t *testing.T) {
	for dir, want := range map[string]bool{
		".git": true, "src/.git/refs/heads": true, "a/.config/b": true, "project.git": true, "bare/refs/heads/topic": true, "refs/tags": true,
		"": false, "v1.2": false, "thesis/refs": false, "my.github": false,
	} {
		if got := belongsToAProgram(dir); got != want {
			t.Errorf("%q: got %v", dir, got)
		}
	}
}
