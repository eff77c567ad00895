package slots

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// allMounted has a mount on every folder.
type allMounted struct{}

func (allMounted) At(string) bool  { return true }
func (allMounted) Using(Slot) bool { return false }

func (allMounted) Serving(Slot) bool { return true }

func take(t *testing.T, dir, mountPoint string) (Choice, error) {
	t.Helper()
	set, err := Open(dir)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { set.Close() })
	return set.Take(t.Context(), mountPoint, allMounted{})
}

func withHistory(t *testing.T, text string) (dir string) {
	t.Helper()
	dir = t.TempDir()
	if err := os.WriteFile(filepath.Join(dir, "slots.json"), []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return dir
}

func TestAVersion1HistoryGivesEachMountPointItsSlot(t *testing.T) {
	dir := withHistory(t, `{"format":1,"uses":[{"mount_point":"/my%20dav","slot":2},{"mount_point":"/a","slot":1},{"mount_point":"/b","slot":1}]}`)
	for _, step := range []struct {
		mountPoint string
		want       Choice
	}{{"/b", Choice{Slot: 1}}, {"/a", Choice{Slot: 3, Lost: 1}}, {"/my dav", Choice{Slot: 2}}, {"/new", Choice{Slot: 4}}} {
		if got, err := take(t, dir, step.mountPoint); got != step.want || err != nil {
			t.Errorf("%s got %+v, %v; want %+v", step.mountPoint, got, err, step.want)
		}
	}
}

func TestADamagedHistoryStartsAfresh(t *testing.T) {
	for _, text := range []string{"", `{"format":1,"uses":[{"mou`, `{"format":1,"uses":[{"mount_point":"/a","slot":0}]}`} {
		if got, err := take(t, withHistory(t, text), "/a"); got != (Choice{Slot: First}) || err != nil {
			t.Errorf("after %q: got %+v, %v", text, got, err)
		}
	}
}

func TestANewerHistoryIsRefusedAndLeftAlone(t *testing.T) {
	const newer = `{"format":2,"uses":{}}`
	dir := withHistory(t, newer)
	_, err := take(t, dir, "/a")
	if left, _ := os.ReadFile(filepath.Join(dir, "slots.json")); err == nil || !strings.Contains(err.Error(), "newer") || string(left) != newer {
		t.Errorf("got %v, and the file holds %s", err, left)
	}
}
