package e2e

import (
	"fmt"
	"net/http"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/davfs/davfs/internal/cli/display"
	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver"
	"github.com/davfs/davfs/internal/test/testserver/proxy"
)

const (
	mineText   = "mine\n"
	theirsText = "theirs, longer\n"
)

// mountWithConflicts has edited each file offline while someone else did online. Nothing has been told yet.
func mountWithConflicts(t *testing.T, srv *testserver.Server, names ...string) (*testmount.Mount, *proxy.Faulty) {
	t.Helper()
	for _, name := range names {
		srv.Put(t, name, "old\n")
	}
	m, link := mountOnALink(t, srv, "writeback")
	m.Sh(`cat "$@"`, names...)
	m.Unmount()
	link.SetDown(true)
	m.Remount()
	m.Sh(`for name; do echo mine > "$name"; done`, names...)
	for _, name := range names {
		srv.Put(t, name, theirsText)
	}
	link.SetDown(false)
	testenv.Eventually(t, "all is delivered", func() bool { return reportedStatus(t, m).Backlog.Changes == 0 })
	return m, link
}

func listedConflicts(t *testing.T, m *testmount.Mount, path string) []display.Conflict {
	t.Helper()
	return jsonLines[display.Conflict](t, m.Sh(`davfs conflicts --json "$1"`, path))
}

func wantConflicts(t *testing.T, m *testmount.Mount, want string) {
	t.Helper()
	var paths []string
	for _, c := range listedConflicts(t, m, ".") {
		paths = append(paths, c.Path)
	}
	wantEqual(t, "conflicts", strings.Join(paths, " "), want)
	wantEqual(t, "conflicts in the status", len(reportedStatus(t, m).Conflicts), len(paths))
}

func TestConflictsLastUntilTheyAreSettled(t *testing.T) {
	onServers(t, []testserver.Kind{testserver.Embedded, testserver.Apache, testserver.Nginx}, func(t *testing.T, srv *testserver.Server) {
		m, _ := mountWithConflicts(t, srv, "a", "b", "c", "d", "e", "f", "sub/g")
		wantOneLine(t, m.Davfs("sync", m.Dir), 1, "7 conflicts")
		wantOneLine(t, m.Davfs("sync", m.Dir), 0, "warning", "7 conflicts")
		wantOutput(t, m.Davfs("status", m.Dir), 0, "7 conflicts")
		wantOneLine(t, m.Davfs("umount", m.Dir), 0, "7 conflicts")
		m.Wait()
		m.Remount()
		m.ExpectLog("7 files to settle")
		wantConflicts(t, m, "a b c d e f sub/g")
		all := listedConflicts(t, m, ".")
		wantEqual(t, "sizes", fmt.Sprint(all[0].Theirs.Size, all[0].Mine.Size), fmt.Sprint(len(theirsText), len(mineText)))
		wantEqual(t, "below a path", len(listedConflicts(t, m, "sub")), 1)
		wantMentions(t, m.Sh("davfs conflicts diff a"), "-"+theirsText, "+"+mineText)

		m.Sh(`davfs conflicts resolve a --keep mine; davfs conflicts resolve "$1" --keep theirs; davfs conflicts resolve c --keep both`, all[1].Copy)
		wantStored(t, srv, "a", mineText)
		wantContent(t, m.Path("a"), mineText)
		wantStored(t, srv, "b", theirsText)
		wantStored(t, srv, all[2].Copy, mineText)
		wantEqual(t, "copies left", srv.Exists(t, all[0].Copy) || srv.Exists(t, all[1].Copy), false)
		wantOneLine(t, m.Try("davfs conflicts resolve a --keep theirs"), 1, "no conflict")

		m.Sh(`cat "$1" >> d; rm "$1"; mv "$2" e; mv sub moved; davfs sync .`, all[3].Copy, all[4].Copy)
		wantEqual(t, "without a request", m.Sh(`davfs status --cached --json . | grep -o '"copy"' | wc -l`), "2\n")
		srv.Delete(t, all[5].Copy)
		testenv.Eventually(t, "another client's removal is seen", func() bool { return len(listedConflicts(t, m, ".")) == 1 })
		m.Kill()
		m.Remount()
		wantConflicts(t, m, "moved/g")
		m.Sh("davfs conflicts resolve moved/g --keep theirs")
		wantEqual(t, "sync", m.Davfs("sync", m.Dir), testenv.Result{})
	})
}

func TestSyncIsSilentOnASettledConflictAndNotOnARefusalBehindIt(t *testing.T) {
	t.Parallel()
	m, _ := mountWithConflicts(t, startEmbedded(t), "f")
	m.Sh("davfs conflicts resolve f --keep theirs")
	wantEqual(t, "sync", m.Davfs("sync", m.Dir), testenv.Result{})

	m, link := mountWithConflicts(t, startEmbedded(t), "f")
	link.Always(proxy.Is("MKCOL"), proxy.Refuse(http.StatusForbidden, 0))
	m.Sh("davfs conflicts resolve f --keep both; mkdir refused")
	wantOneLine(t, m.Davfs("sync", m.Dir), 1, "refused", "403")
}

func TestSettlingLosesNoVersionThatWasNotSeen(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	m, link := mountWithConflicts(t, srv, "again", "copy", "late", "orphan", "written")
	all := listedConflicts(t, m, ".")

	srv.Put(t, "again", "a third version\n")
	wantOneLine(t, m.Try("davfs conflicts resolve again --keep mine"), 1, "theirs has changed", "diff")
	wantMentions(t, m.Sh("davfs conflicts diff again"), "-a third version")
	srv.Put(t, "again", "and then a fourth\n")
	wantOneLine(t, m.Try("davfs conflicts resolve again --keep mine"), 1, "theirs has changed")
	m.Sh("davfs conflicts diff again; davfs conflicts resolve again --keep mine")
	wantStored(t, srv, "again", mineText)

	srv.Put(t, all[1].Copy, "merged by a colleague\n")
	wantOneLine(t, m.Try("davfs conflicts resolve copy --keep theirs"), 1, "yours has changed")
	wantStored(t, srv, all[1].Copy, "merged by a colleague\n")

	srv.Delete(t, "orphan")
	wantOneLine(t, m.Try("davfs conflicts resolve orphan --keep theirs"), 1, "only yours is left")
	wantStored(t, srv, all[3].Copy, mineText)

	f := openFile(t, m.Path("written"), os.O_WRONLY)
	writeAt(t, f, 0, "THEIRS")
	wantOneLine(t, m.Try("davfs conflicts resolve written --keep mine"), 1, "a program is writing to theirs")
	check(t, f.Close())

	gate := holdAt(t, link, proxy.Is("MOVE"), proxy.HoldRequest)
	resolving, said := runInBackground(t, m.Script("davfs conflicts resolve late --keep mine"))
	awaitGate(t, gate)
	srv.Put(t, "late", "at the last moment\n")
	gate.Open()
	wantEqual(t, "it fails", resolving.Exited(testenv.Patience) && resolving.ExitCode() == 1, true)
	wantMentions(t, said.String(), "both sides are kept")
	wantStored(t, srv, "late", "at the last moment\n")
	late := listedConflicts(t, m, "late")
	wantEqual(t, "conflicts of that file", len(late), 1)
	wantStored(t, srv, late[0].Copy, mineText)
}

func TestAFileInTwoConflictsIsSettledByNamingACopy(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	srv.Put(t, "f", "old")
	m := testmount.New(t, srv, "use_locks=0", "file_refresh=0").AllowServerTrouble()
	for _, round := range []string{"first", "second"} {
		f := openFile(t, m.Path("f"), os.O_WRONLY|os.O_TRUNC)
		srv.Put(t, "f", "their "+round)
		writeAt(t, f, 0, "my "+round)
		wantEqual(t, "the save fails", f.Close() != nil, true)
	}
	wantOneLine(t, m.Try("davfs conflicts resolve f --keep mine"), 1, "2 conflicts", "name the copy")
	all := listedConflicts(t, m, "f")
	m.Sh(`davfs conflicts resolve "$1" --keep mine`, all[1].Copy)
	wantOneLine(t, m.Try("davfs conflicts resolve f --keep mine"), 1, "theirs has changed")
	wantTree(t, srv.Tree(t), testserver.Tree{"f": "my second", all[0].Copy: "my first"})
}

func TestTwoPeopleWhoCommitToOneRepositoryBothFindTheirCommits(t *testing.T) {
	if testing.Short() {
		t.Skip("git makes thousands of calls")
	}
	t.Parallel()
	testenv.Need(t, "git")
	const git = `export GIT_AUTHOR_NAME=t GIT_AUTHOR_EMAIL=t@example.com GIT_COMMITTER_NAME=t GIT_COMMITTER_EMAIL=t@example.com
		commit() { echo $1 > $1; git add $1; git commit -qm $1; }; `
	for repository, steps := range map[string]struct{ create, work string }{
		"work":       {"git init -q -b main work; cd work; commit first", "cd work; commit $1"},
		"shared.git": {"git init -q -b main --bare shared.git; git clone -q shared.git ~/own; cd ~/own; commit first; git push -q", "cd ~/own; commit $1; git push -q"},
	} {
		t.Run(repository, func(t *testing.T) {
			t.Parallel()
			srv := startEmbedded(t)
			laptop, link := mountOnALink(t, srv, "writeback")
			laptop.Sh(git+steps.create+`; davfs sync "$1"; davfs pin "$1"`, laptop.Dir)
			laptop.Unmount()
			link.SetDown(true)
			laptop.Remount()
			laptop.Sh(git+steps.work, "offline")
			colleague := testmount.New(t, srv, "dir_refresh=2")
			colleague.Sh(git+`git clone -q "$2" ~/own; `+steps.work, "online", repository)

			link.SetDown(false)
			testenv.Eventually(t, "all is delivered", func() bool { return laptop.Davfs("sync", laptop.Dir).Code == 0 })
			for _, m := range []*testmount.Mount{laptop, colleague} {
				testenv.Eventually(t, "both commits show", func() bool {
					log := m.Try(`git -C "$1" log --all --format=%s`, repository).Stdout
					return strings.Contains(log, "offline") && strings.Contains(log, "online")
				})
			}
			log := colleague.Sh(`git -C "$1" gc -q; git -C "$1" fsck; git -C ~/own pull -q; git clone -q "$1" ~/new; git -C ~/new log --all --format=%s`, repository)
			wantMentions(t, log, "first", "offline", "online")
		})
	}
}

func TestSaveByRenameThatMeetsAConflictIsListed(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	srv.Put(t, "doc", "old")
	m := testmount.New(t, srv, noRefresh).AllowServerTrouble()
	m.Sh("cat doc; echo ours > doc.tmp")
	srv.Put(t, "doc", "theirs")
	wantErrno(t, os.Rename(m.Path("doc.tmp"), m.Path("doc")), syscall.ESTALE)
	wantEqual(t, "conflicts", len(mountReport(t, m).Conflicts), 1)
}
