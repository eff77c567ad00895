package e2e

import (
	"net/http"
	"os"
	"strings"
	"testing"

	"github.com/davfs/davfs/internal/test/testmount"
)

// wantNarrow checks that no line passes 80 columns, and that the words are whole.
func wantNarrow(t *testing.T, m *testmount.Mount, command string, words ...string) string {
	t.Helper()
	output := m.Try("COLUMNS=80 davfs " + command).Stdout
	for line := range strings.Lines(output) {
		if len([]rune(line)) > 80 {
			t.Errorf("davfs %s has the long line %q", command, line)
		}
	}
	wantMentions(t, output, words...)
	return output
}

func TestCommandsFitEightyColumns(t *testing.T) {
	t.Parallel()
	const folder = "departments/engineering/quarterly-planning/deliverables/presentations/archive/"
	srv := startEmbedded(t).Behind(t, func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.Method == http.MethodPut && strings.HasSuffix(r.URL.Path, "refused.odt") {
				http.Error(w, "Your administrator has disallowed documents of this type in shared folders", http.StatusForbidden)
				return
			}
			next.ServeHTTP(w, r)
		})
	})
	srv.Put(t, folder+"both.txt", "base")
	m := testmount.New(t, srv, "writeback", "use_locks=0").AllowServerTrouble()
	file := openFile(t, m.Path(folder+"both.txt"), os.O_WRONLY|os.O_TRUNC)
	writeAt(t, file, 0, "ours")
	srv.Put(t, folder+"both.txt", "theirs")
	check(t, file.Close())
	writeFile(t, m.Path(folder+"refused.odt"), "x")
	wantOutput(t, m.Davfs("sync", m.Dir), 1)
	retry := m.Davfs("recover", "retry", m.Dir, "--all")
	wantEqual(t, "paths in "+retry.String(), strings.Count(retry.Stderr, "refused.odt"), 1)

	status := wantNarrow(t, m, "status .", "both.txt", "refused.odt", "administrator", "disallowed")
	wantEqual(t, "paths for a conflict and a failure in "+status, strings.Count(status, "deliverables/"), 2)
	kept := wantNarrow(t, m, "recover .", "refused.odt", "administrator", srv.URL)
	wantEqual(t, "paths in "+kept, strings.Count(kept, "deliverables/"), 1)
	m.Sh("davfs recover discard . --all; davfs pin " + folder)
	wantNarrow(t, m, "quota "+folder, "presentations/", "none reported")
	wantMentions(t, m.Sh("COLUMNS=80 davfs pin || true"), "last current")
	wantNarrow(t, m, "doctor --write "+srv.URL, "overwritten", "preconditions")

	other := testmount.New(t, srv)
	other.Sh("davfs lock " + folder + "both.txt")
	wantNarrow(t, m, "locks "+folder, "both.txt", "exclusive", "other: ")
	for _, command := range []string{"", "mount", "status", "doctor", "recover", "lock", "batch", "umount"} {
		wantNarrow(t, m, command+" --help", "Usage:")
	}
}
