package e2e

import (
	"errors"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver"
)

func TestEverydayWorkOnServersThatBreakTheProtocol(t *testing.T) {
	onServers(t, testserver.FieldKinds(), func(t *testing.T, srv *testserver.Server) {
		extra := []everydayStep{
			{"SavingSedVimAndGitWork", programsSaveTheirWork},
			{"LargeFileArrives", largeFileArrives},
		}
		if srv.Traits.BadInNames != "" {
			extra = append(extra, everydayStep{"NameThatTheServerCannotHoldIsRefused", badNamesAreRefused})
		}
		t.Run("default", func(t *testing.T) { everydayOn(t, testmount.New(t, srv), extra...) })
		t.Run("writeback", func(t *testing.T) { everydayOn(t, testmount.New(t, srv, "writeback"), extra...) })
	})
}

func programsSaveTheirWork(t *testing.T, a area) {
	testenv.Need(t, "vim", "git")
	a.seed(t, testserver.Tree{"my notes": "one\n"})
	a.sh(t, `echo two >> "my notes"; echo first > new; echo second > new
		sed -i s/one/sed/ "my notes"
		for way in yes no; do
			vim -N -es -i NONE -u NONE -c "set backupcopy=$way writebackup updatecount=200" -c "\$put ='vim $way'" -c wq "my notes"
		done`)
	a.want(t, testserver.Tree{"my notes": "sed\ntwo\nvim yes\nvim no\n", "new": "second\n"})

	a.sh(t, `git config --global user.name Tester; git config --global user.email tester@example.org
		git init -q --template= .
		git add new; git commit -qm first
		echo third > new; git commit -qam second`)
	a.settle(t)
	// The repository is judged by what the server holds, not by what the mount remembers.
	copied := t.TempDir()
	for name, content := range a.srv.Subtree(t, a.folder) {
		folder := name[:strings.LastIndexByte(name, '/')+1]
		check(t, os.MkdirAll(copied+"/"+folder, 0o755))
		if name != folder {
			writeFile(t, copied+"/"+name, content)
		}
	}
	report := a.m.Sh(`cd "$1"; git fsck --full --strict 2>&1; git status --porcelain -uno; git log --format=%s; git show HEAD:new`, copied)
	wantEqual(t, "git's report", report, "second\nfirst\nthird\n")
}

// largeFileArrives saves enough for the upload to start with Expect.
func largeFileArrives(t *testing.T, a area) {
	a.seed(t, nil)
	content := strings.Repeat(noise(4099, 3), 4100)
	writeFile(t, a.path("large"), content)
	a.settle(t)
	wantStored(t, a.srv, a.remote("large"), content)
}

func badNamesAreRefused(t *testing.T, a area) {
	// The first three are what a server may make of the name: its start, its end, or it decoded again.
	tree := testserver.Tree{"x": "start", "41": "end", "xA": "decoded", "source": "moved"}
	a.seed(t, tree)
	a.m.Allow(`x.{1,4}41`)
	for _, character := range a.srv.Traits.BadInNames {
		name := a.path("x" + string(character) + "41")
		for _, change := range []func() error{
			func() error { return os.WriteFile(name, []byte("ours"), 0o644) },
			func() error { return os.Mkdir(name, 0o755) },
			func() error { return os.Rename(a.path("source"), name) },
		} {
			if err := change(); err == nil && a.writeback() {
				// A call that returned before the server was asked leaves the failure to sync.
				a.sh(t, `! davfs sync . || exit 1; davfs recover discard "$1" --all`, a.m.Dir)
			} else {
				wantErrno(t, err, syscall.EINVAL)
			}
			a.want(t, tree)
		}
		if err := syscall.Unlink(name); !errors.Is(err, syscall.ENOENT) {
			wantErrno(t, err, syscall.EINVAL)
		}
		a.want(t, tree)
	}
}
