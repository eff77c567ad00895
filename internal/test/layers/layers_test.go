// Package layers_test keeps the imports going down the diagram in docs/architecture.md.
package layers_test

import (
	"os/exec"
	"slices"
	"strings"
	"testing"
)

const module = "github.com/davfs/davfs/"

// layers are the product's folders, from the top down.
var layers = []string{
	"cmd/davfs", "internal/cli", "internal/mount", "fusefs", "internal/fs", "cache", "locks", "davclient",
	"internal/dav", "internal/config", "internal/base",
}

// core has all that the names and the bytes of files may import from internal/fs. No feature is among it.
var core = map[string][]string{
	"vfs":     {"batch", "call", "content", "downloads", "filelock", "habit", "journal", "listingdb", "meta", "owners", "savetimes", "spool"},
	"content": {"call", "journal", "meta", "spool", "upload"},
	"call":    {"batch", "journal"},
}

// outside are the folders that only test and measure the product.
var outside = []string{"e2e", "internal/test", "cmd/davbench"}

func indexOf(folders []string, pkg string) int {
	return slices.IndexFunc(folders, func(folder string) bool { return strings.HasPrefix(pkg+"/", module+folder+"/") })
}

func TestImportsGoDown(t *testing.T) {
	out, err := exec.CommandContext(t.Context(), "go", "list", "-f", `{{.ImportPath}} {{join .Imports " "}}`, module+"...").Output()
	if err != nil {
		t.Fatal(err)
	}
	for line := range strings.Lines(string(out)) {
		packages := strings.Fields(line)
		from := packages[0]
		if indexOf(outside, from) >= 0 {
			continue
		}
		if indexOf(layers, from) < 0 {
			t.Errorf("%s is in no layer", from)
		}
		for _, to := range packages[1:] {
			if strings.HasPrefix(to, module) && indexOf(layers, to) < indexOf(layers, from) {
				t.Errorf("%s imports %s, which is not below it", from, to)
			}
			allowed, isCore := core[strings.TrimPrefix(from, module+"internal/fs/")]
			if peer, isPeer := strings.CutPrefix(to, module+"internal/fs/"); isCore && isPeer && !slices.Contains(allowed, peer) {
				t.Errorf("%s imports %s; a feature subscribes to vfs.Events instead", from, to)
			}
		}
	}
}
