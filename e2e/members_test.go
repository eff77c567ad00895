package e2e

import (
	"net/http"
	"strings"
	"testing"

	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testserver"
	"github.com/davfs/davfs/internal/test/testserver/proxy"
)

// everyReport runs all that a member can ask, and goes on after failures.
const everyReport = `exec 2>&1; set +e; cd /mnt/dav
	for flag in "" --json; do davfs status $flag; davfs recover $flag; davfs conflicts $flag; davfs locks $flag; davfs quota -r $flag; davfs pin $flag; done
	davfs status --check; davfs status --metrics; davfs sync; davfs batch . -- true; true`

func (s *sandbox) wantNoSecretShown(user string) (shown string) {
	s.t.Helper()
	if shown = s.sh(user, everyReport); strings.Contains(shown, "secret") {
		s.t.Errorf("%s learns a name:\n%s", user, shown)
	}
	return shown
}

func isChange(method, part string) proxy.Match {
	return func(r proxy.Request) bool { return r.Method == method && strings.Contains(r.Path, part) }
}

func TestEachMemberHearsOfHerOwnWorkOnly(t *testing.T) {
	t.Parallel()
	srv := testserver.Start(t, testserver.Embedded, testserver.Options{Quota: 10 * mib})
	front, faulty := frontWithFaults(t, srv)
	s := newSandbox(t, front)
	s.mountFor("dav", "writeback,"+teamLine)
	s.sh("bob", `cd /mnt/dav; umask 002; mkdir -m 700 his; mkdir -m 711 passage; mkdir passage/secret-folder; echo 1 > shared; davfs sync
		echo 1 > passage/secret-folder/held; davfs lock passage/secret-folder/held`)
	s.sh("ada", `cd /mnt/dav; umask 002; davfs batch . -- sh -c 'echo 1 > batched'; davfs quota .`)
	wantStored(t, srv, "batched", "1\n")

	refusal := faulty.Always(isChange("PUT", ""), proxy.Refuse(http.StatusForbidden, 0))
	s.sh("bob", "cd /mnt/dav; umask 002; echo 2 > his/secret; echo 2 > passage/secret-folder/f; echo 2 > readable; davfs sync 2> ~/said || true")
	wantMentions(t, s.sh("bob", "cat said"), "403")
	wantEqual(t, "ada's sync", s.try("ada", "davfs sync; davfs status --check"), testenv.Result{})
	s.sh("ada", "echo hers >> /mnt/dav/shared")
	wantOneLine(t, s.try("root", "davfs sync"), 1, "403")
	wantOneLine(t, s.try("ada", "davfs sync"), 1, `"shared"`, "403")
	wantOutput(t, s.try("ada", "cd /mnt/dav; davfs batch . -- sh -c 'echo 3 > told'"), 1, "told")
	wantEqual(t, "her sync after her batch", s.try("ada", "davfs sync"), testenv.Result{})
	s.wantNoSecretShown("ada")
	s.wantNoSecretShown("eve")
	wantEqual(t, "eve is offered", s.sh("eve", "davfs recover --json"), "")

	s.try("root", "umount /mnt/dav")
	refusal.Remove()
	s.mountFor("dav", "writeback,"+teamLine)
	wantEqual(t, "ada recovers", s.sh("ada", "davfs recover retry /mnt/dav --all"), "delivered shared\ndelivered told")
	wantStored(t, srv, "shared", "1\nhers\n")
	wantMentions(t, s.sh("bob", "davfs recover"), "his/secret", "readable")
	s.sh("bob", "davfs recover discard /mnt/dav --all")
	s.sh("root", "umount /mnt/dav")
}

func TestAMemberIsNeitherHeldUpByAnothersChangeNorToldItsName(t *testing.T) {
	if testing.Short() {
		t.Skip("it waits out an outage")
	}
	t.Parallel()
	srv := startEmbedded(t)
	front, faulty := frontWithFaults(t, srv)
	s := newSandbox(t, front)
	s.mountFor("dav", "writeback,timeout=2,"+teamLine)
	s.sh("bob", "mkdir -m 700 /mnt/dav/his; davfs sync")
	gate := holdAt(t, faulty, isChange("PUT", "secret"), proxy.HoldRequest)
	s.sh("bob", "echo 1 > /mnt/dav/his/secret")
	awaitGate(t, gate)
	s.sh("ada", "davfs sync")
	s.wantNoSecretShown("ada")
	gate.Open()
	testenv.Eventually(t, "bob's is delivered", func() bool { return s.try("bob", "davfs sync").Code == 0 })

	outage := faulty.Always(proxy.Any, proxy.Refuse(http.StatusServiceUnavailable, 0))
	s.try("bob", "cat /mnt/dav/his/secret-too")
	s.try("ada", "echo 1 > /mnt/dav/hers")
	wantMentions(t, s.wantNoSecretShown("ada"), "away")
	outage.Remove()
	testenv.Eventually(t, "all is delivered", func() bool { return s.try("root", "davfs sync").Code == 0 })
	s.sh("root", "umount /mnt/dav")
}

func TestAMemberIsNotToldWhereAColleagueHasMovedHerQueuedFile(t *testing.T) {
	t.Parallel()
	front, faulty := frontWithFaults(t, startEmbedded(t))
	s := newSandbox(t, front)
	s.mountFor("dav", "writeback,use_locks=0,"+teamLine)
	s.sh("bob", "mkdir -m 700 /mnt/dav/his; davfs sync")
	gate := holdAt(t, faulty, proxy.Is("MKCOL", "new"), proxy.HoldRequest)
	faulty.Always(proxy.Is("PUT"), proxy.Refuse(http.StatusForbidden, 0))
	s.sh("ada", "umask 002; mkdir /mnt/dav/new; echo 1 > /mnt/dav/new/f")
	s.sh("bob", "mv /mnt/dav/new/f /mnt/dav/his/secret")
	gate.Open()
	wantOutput(t, s.try("root", "davfs sync"), 1, "secret")
	wantMentions(t, s.wantNoSecretShown("ada"), "a closed folder")
	s.try("root", "umount /mnt/dav")
}

func TestAMembersLocksShowHerName(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	s := newSandbox(t, srv)
	s.mountFor("dav", teamLine)
	s.mountFor("elsewhere", teamLine)
	s.sh("root", "umask 002; echo 1 > /mnt/dav/f; echo 1 > /mnt/dav/g")
	srv.WaitUnlocked(t, "f", "g")
	const whileOpen = `exec 3>> /mnt/dav/f; echo 2 >&3; davfs locks --json /mnt/dav/f; davfs locks --json /mnt/elsewhere/f`
	here, elsewhere, _ := strings.Cut(s.sh("ada", whileOpen), "\n")
	wantMentions(t, here, `"owner":"ada via root@`, `"ours":true`)
	wantMentions(t, elsewhere, `"owner":"ada via root@`, `"ours":false`)

	s.sh("bob", "davfs lock /mnt/dav/g; sed -i s/1/2/ /mnt/dav/g")
	testenv.Eventually(t, "the new file is checked out", func() bool { return strings.Contains(s.sh("ada", "davfs locks /mnt/dav/g"), "bob via") })
	s.wantRefused("ada", "davfs unlock /mnt/dav/g", "davfs unlock --force /mnt/dav/g", "davfs pin /mnt/dav/g")
	s.wantRefused("eve", "davfs lock /mnt/dav/f")
	s.sh("bob", "davfs unlock /mnt/dav/g")
	srv.WaitUnlocked(t, "f", "g")
	s.sh("root", "umount /mnt/dav /mnt/elsewhere")
}

func TestMembersSettleTheirOwnConflicts(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	front, faulty := frontWithFaults(t, srv)
	s := newSandbox(t, front)
	s.mountFor("dav", "writeback,use_locks=0,"+teamLine)
	s.sh("bob", "cd /mnt/dav; umask 002; mkdir -m 700 his; for f in his/secret adas bobs; do echo old > $f; done; davfs sync")
	gate := holdAt(t, faulty, proxy.Is("PUT"), proxy.HoldRequest)
	faulty.Always(proxy.Is("PUT"), proxy.HoldRequest(gate))
	s.sh("bob", "cd /mnt/dav; echo bob > his/secret; echo bob > bobs")
	s.sh("ada", "echo ada > /mnt/dav/adas")
	for _, name := range []string{"his/secret", "adas", "bobs"} {
		srv.Put(t, name, "theirs")
	}
	gate.Open()
	wantOneLine(t, s.try("ada", "davfs sync"), 1, "1 conflict to settle")
	wantOneLine(t, s.try("bob", "davfs sync"), 1, "2 conflicts to settle")
	s.try("root", "umount /mnt/dav")
	s.mountFor("dav", teamLine)
	s.wantNoSecretShown("ada")
	wantOneLine(t, s.try("ada", "davfs conflicts resolve /mnt/dav/bobs --keep theirs"), 1, "no conflict")
	s.sh("ada", "davfs conflicts diff /mnt/dav/adas; unshare -Urn davfs conflicts resolve /mnt/dav/adas --keep mine")
	wantStored(t, srv, "adas", "ada\n")
	s.sh("bob", "davfs conflicts resolve /mnt/dav/bobs /mnt/dav/his/secret --keep both")
	wantEqual(t, "unmount", s.try("root", "umount /mnt/dav"), testenv.Result{})
}
