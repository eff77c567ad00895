package disk

import (
	"os"
	"path/filepath"
	"testing"
)

func TestReplaceLeavesOnePrivateFile(t *testing.T) {
	name := filepath.Join(t.TempDir(), "a", "b", "list")
	for _, content := range []string{"the first", "next"} {
		if err := Replace(name, []byte(content)); err != nil {
			t.Fatal(err)
		}
		if got, err := os.ReadFile(name); string(got) != content {
			t.Fatalf("it holds %q, not %q: %v", got, content, err)
		}
	}
	crashed, err := Local{}.Replacement(name)
	if err != nil {
		t.Fatal(err)
	}
	defer crashed.Close()
	RemoveLeftovers(Local{}, name)
	files, err := os.ReadDir(filepath.Dir(name))
	if err != nil || len(files) != 1 {
		t.Fatalf("the folder has %v: %v", files, err)
	}
	if info, err := os.Stat(name); err != nil || info.Mode() != 0o600 {
		t.Errorf("the file is %v: %v", info, err)
	}
}
