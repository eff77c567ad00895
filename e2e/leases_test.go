package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testserver"
	"github.com/davfs/davfs/internal/test/testserver/proxy"
)

func TestOneLockStandsForTheFilesOfANewFolder(t *testing.T) {
	t.Parallel()
	const folders, each = 3, 20
	for program, script := range map[string]string{
		"cp":    `cp -r ~/d .`,
		"tar":   `tar c -C ~ d | tar x`,
		"rsync": `rsync -a ~/d .`,
		"git":   `(cd ~/d; git init -q; git add .; git -c user.name=a -c user.email=a@example.com commit -qm all); git clone -q ~/d; git -C d fsck; rm -rf d/.git`,
	} {
		t.Run(program, func(t *testing.T) {
			t.Parallel()
			testenv.Need(t, program)
			srv := testserver.Start(t, testserver.Apache, testserver.Options{})
			m, faulty := faultyMount(t, srv)
			want := testserver.Tree{"d/": ""}
			for i := range folders * each {
				folder := fmt.Sprint("d/sub", i/each, "/")
				name := fmt.Sprint(folder, "file", i)
				want[folder], want[name] = "", name
				check(t, os.MkdirAll(filepath.Join(m.Home, folder), 0o755))
				writeFile(t, filepath.Join(m.Home, name), name)
			}
			m.Sh(script)
			if len(faulty.Requests(proxy.Is("LOCK", "d"))) == 0 {
				t.Errorf("the folder was never locked, in %d LOCKs", len(faulty.Requests(proxy.Is("LOCK"))))
			}
			wantCleanFinish(t, m, want)
		})
	}
}

func TestALeasedFolderKeepsExclusiveCreatesAndCanBeRenamed(t *testing.T) {
	t.Parallel()
	srv := testserver.Start(t, testserver.Apache, testserver.Options{})
	m, faulty := faultyMount(t, srv, noRefresh)
	m.Sh(`mkdir d`)
	srv.Put(t, "d/theirs", "precious") // which the mount's listing does not have
	want := testserver.Tree{"e/": "", "e/theirs": "precious", "e/open": "one two"}
	for i := 0; i < 100 && len(faulty.Requests(proxy.Is("LOCK", "d"))) == 0; i++ {
		writeFile(t, m.Path(fmt.Sprint("d/", i)), "x")
		want[fmt.Sprint("e/", i)] = "x"
	}
	wantErrno(t, tryOpen(m.Path("d/theirs"), os.O_WRONLY|os.O_CREATE|os.O_EXCL), syscall.EEXIST)
	f := openFile(t, m.Path("d/open"), os.O_WRONLY|os.O_CREATE|os.O_EXCL)
	writeAt(t, f, 0, "one")
	check(t, os.Rename(m.Path("d"), m.Path("e")))
	testenv.Eventually(t, "the open file has its own lock", func() bool { return len(faulty.Requests(proxy.Is("LOCK", "e/open"))) > 0 })
	writeAt(t, f, 3, " two")
	check(t, f.Close())
	wantCleanFinish(t, m, want)
}
