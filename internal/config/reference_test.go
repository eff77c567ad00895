package config

import (
	"flag"
	"os"
	"strings"
	"testing"
)

var update = flag.Bool("update", false, "rewrite the tables in docs/options.md")

func TestOptionsPageIsCurrent(t *testing.T) {
	const (
		path   = "../../docs/options.md"
		marker = "<!-- The rest is written by: go test ./internal/config -update -->\n\n"
	)
	page, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	introduction, tables, _ := strings.Cut(string(page), marker)
	if *update {
		if err := os.WriteFile(path, []byte(introduction+marker+Markdown()), 0o644); err != nil {
			t.Fatal(err)
		}
	} else if tables != Markdown() {
		t.Error("docs/options.md is out of date; run go test ./internal/config -update")
	}
}
