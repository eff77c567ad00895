package e2e

import (
	"fmt"
	"os/exec"
	"testing"

	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver"
)

// projectTree makes a local tree with modes, old times and links.
func projectTree(t *testing.T) string {
	t.Helper()
	dir, _ := sampleTree(t)
	result := testenv.Run(t, exec.Command("sh", "-ec", `cd "$0"
		printf '#!/bin/sh\n' > run.sh; chmod 755 run.sh; chmod 600 one; chmod 444 src/page; chmod 750 src/deep
		ln -s src/odd.c link; ln -s nowhere src/dangling
		find . -exec touch -h -d '2015-06-07 08:09:10' {} +`, dir))
	if result.Code != 0 {
		t.Fatal(result)
	}
	return dir
}

// onServersAndWriteback runs test on each server, and once more with write-back.
func onServersAndWriteback(t *testing.T, kinds []testserver.Kind, test func(*testing.T, *testmount.Mount)) {
	t.Helper()
	onServers(t, kinds, func(t *testing.T, srv *testserver.Server) { test(t, testmount.New(t, srv)) })
	t.Run("writeback", func(t *testing.T) {
		t.Parallel()
		test(t, testmount.New(t, startEmbedded(t), "writeback"))
	})
}

func TestGitRepositoryIsSoundFromASecondMount(t *testing.T) {
	testenv.Need(t, "git")
	onServersAndWriteback(t, []testserver.Kind{testserver.Embedded, testserver.Apache}, func(t *testing.T, m *testmount.Mount) {
		origin := projectTree(t)
		m.Sh(`git config --global user.name Tester; git config --global user.email tester@example.org
			git -C "$1" init -q; git -C "$1" add .; git -C "$1" commit -qm first
			git clone -q --template= "$1" repo; cd repo
			echo more >> src/odd.c; echo new > added; git mv one renamed; git add .; git commit -qm second
			git gc -q`, origin)
		m.Unmount()

		second := testmount.New(t, m.Server)
		wantEqual(t, "git's report", second.Sh(`cd repo; git fsck --full --strict 2>&1; git status --porcelain; git log --format=%s`), "second\nfirst\n")
		wantMode(t, second.Path("repo/run.sh"), 0o755)
		wantEqual(t, "the link", testserver.ReadTree(t, second.Path("repo/src"))["dangling"], "-> nowhere")
	})
}

func TestSecondRsyncSendsNothing(t *testing.T) {
	testenv.Need(t, "rsync")
	onServersAndWriteback(t, kindsWhere(hasProperties), func(t *testing.T, m *testmount.Mount) {
		source := projectTree(t)
		m.Sh(`rsync -a "$1"/ copy`, source)
		m.Unmount()

		second := testmount.New(t, m.Server)
		wantEqual(t, "changes of the second run", second.Sh(`rsync -a --delete --itemize-changes "$1"/ copy`, source), "")
		wantTree(t, testserver.ReadTree(t, second.Path("copy")), testserver.ReadTree(t, source))
	})
}

func TestTarFindsNoDifferenceAfterExtracting(t *testing.T) {
	testenv.Need(t, "tar")
	onServersAndWriteback(t, kindsWhere(hasProperties), func(t *testing.T, m *testmount.Mount) {
		archive := m.Home + "/archive.tar"
		m.Sh(`tar cf "$2" -C "$1" .; mkdir out; tar xpf "$2" -C out; tar df "$2" -C out`, projectTree(t), archive)
		m.Unmount()
		testmount.New(t, m.Server).Sh(`tar df "$1" -C out`, archive)
	})
}

func TestSqliteWritersOnTwoMountsLoseNoRow(t *testing.T) {
	testenv.Need(t, "sqlite3")
	// sqlite3 opens the file read-only when the other mount has it open for writing.
	const rows, writer = 8, `for n in $(seq "$2"); do
		until complaint=$(sqlite3 db "INSERT INTO rows VALUES ('$1', $n)" 2>&1); do
			case $complaint in
			*locked* | *readonly*) sleep 0.0$(($$ % 7 + n % 3 + 1)) ;;
			*) echo "$complaint"; exit 1 ;;
			esac
		done
		sleep 0.05
	done`
	onServersAndWriteback(t, []testserver.Kind{testserver.Embedded, testserver.Apache}, func(t *testing.T, first *testmount.Mount) {
		first.Sh(`sqlite3 db 'CREATE TABLE rows (writer, n)'; davfs sync .`)
		mounts := []*testmount.Mount{first, testmount.New(t, first.Server, first.Options...)}

		var output testenv.Output
		var writers []*testenv.Process
		for i, m := range mounts {
			cmd := m.Allow(inTheWay).Script(writer, fmt.Sprint(i), fmt.Sprint(rows))
			cmd.Stdout, cmd.Stderr = &output, &output
			process, err := testenv.Spawn(cmd)
			check(t, err)
			defer process.Kill()
			writers = append(writers, process)
		}
		for _, process := range writers {
			if !process.Exited(3*testenv.Patience) || process.ExitCode() != 0 {
				t.Fatalf("a writer failed or hangs: %s", &output)
			}
		}
		for _, m := range mounts {
			m.Unmount()
		}

		report := testmount.New(t, first.Server).Sh(`ls; sqlite3 db 'PRAGMA integrity_check; SELECT count(*), count(DISTINCT writer || "-" || n) FROM rows'`)
		wantEqual(t, "files, integrity and rows", report, fmt.Sprintf("db\nok\n%d|%[1]d\n", 2*rows))
	})
}
