package e2e

import (
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/davfs/davfs/internal/mount/control"
	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver/proxy"
)

// inContainer begins a script that runs the rest in the container, with a working directory of /.
const inContainer = `nsenter -t $(pgrep -P $(cat /run/container)) --mount --net --pid --ipc `

// startContainer gives the container its own mounts, network, processes, /run and /var/lib, and a
// folder of the host as /srv. propagation is private, as container engines have it by default, or slave.
func (s *sandbox) startContainer(folder, propagation string) {
	s.t.Helper()
	s.sh("root", `mount --make-rshared /mnt
		setsid unshare --mount --net --pid --ipc --fork --kill-child --mount-proc --propagation "$2" sh -ec '
			mount --rbind "$1" /srv; mount --make-rprivate /mnt; umount -icl /mnt; mount -t tmpfs none /run; mount -t tmpfs none /var/lib
			echo ready; exec sleep 1000' sh "$1" > /run/container.log 2>&1 &
		echo $! > /run/container; until [ -s /run/container.log ]; do sleep 0.02; done`, folder, propagation)
	wantEqual(s.t, "the container says", s.sh("root", "cat /run/container.log"), "ready")
}

func TestCommandsWorkFromAnotherNetworkNamespace(t *testing.T) {
	t.Parallel()
	testenv.NeedRoot(t)
	srv := startEmbedded(t)
	m, faulty := faultyMount(t, srv, "writeback", quickRefresh)
	m.Sh(`echo 1 > f; unshare --net sh -ec 'davfs sync .; davfs batch . -- cp f g; davfs cp g h; davfs lock f -- davfs locks | grep -q /f'`)
	wantStored(t, srv, "h", "1\n")
	srv.WaitUnlocked(t, "f")
	wantEqual(t, "pid", jsonLines[control.Status](t, m.Sh("unshare --net davfs status --json ."))[0].PID, m.Daemon().PID())

	holder, _ := runInBackground(t, m.Command("unshare", "--net", "davfs", "lock", m.Path("f"), "--", "sh", "-c", "while kill -0 $PPID; do sleep 0.05; done"))
	testenv.Eventually(t, "it is locked", func() bool { return len(reportedStatus(t, m).Locks) == 1 })
	holder.Kill()
	srv.WaitUnlocked(t, "f")

	big := noise(3*mib, 1)
	refusal := faulty.Always(proxy.Is("PUT", "big"), proxy.Refuse(http.StatusForbidden, 0))
	writeFile(t, m.Path("big"), big)
	wantOutput(t, m.Try("unshare --net davfs sync ."), 1, "403")
	wantBytes(t, "export", m.Sh(`unshare --net davfs recover export . $(davfs recover --json . | sed 's/.*"id":\([0-9]*\).*/\1/') -`), big)
	refusal.Remove()
	m.Sh("unshare --net davfs recover retry . --all")

	// Any use of the mount but the commands' would now wait for the server.
	stall := faulty.Always(proxy.Any, proxy.Stall())
	outlastQuickRefresh()
	wantOutput(t, testmount.Run(t, m.Command("unshare", "--net", "davfs", "status", "--cached", m.Dir)), 0, "backlog")
	stall.Remove()
	wantEqual(t, "umount", testmount.Run(t, m.Command("unshare", "--net", "davfs", "umount", m.Dir)), testenv.Result{})
	wantEqual(t, "the daemon's status", m.Wait(), 0)

	m.Remount()
	m.Kill()
	wantOneLine(t, testmount.Run(t, m.Command("unshare", "--net", "davfs", "status", m.Dir)), 1, "is gone")
}

func TestAShareIsMountedAgainWhileAContainerHoldsTheOldMount(t *testing.T) {
	if testing.Short() {
		t.Skip("the unmount and the mount each wait some seconds for the old daemon to end")
	}
	t.Parallel()
	var g gate
	srv := startEmbedded(t)
	s := newSandbox(t, srv.Behind(t, g.wrap))
	const mount = `davfs mount "$URL" /mnt/dav -o writeback,allow_other,file_refresh=0,dir_refresh=0`
	s.sh("root", mount)
	s.startContainer("/mnt/dav", "private")
	s.sh("root", inContainer+`davfs batch /srv -- sh -c 'echo 1 > /srv/first'`)
	wantStored(t, srv, "first", "1\n")

	wantOutput(t, s.try("root", "davfs umount /mnt/dav"), 0, "its daemon stays")
	wantOneLine(t, s.try("root", mount), 0, "warning", "container")
	s.sh("root", inContainer+`sh -ec 'echo 2 > /srv/second; davfs sync /srv'; echo 3 > /mnt/dav/third; davfs sync /mnt/dav`)
	wantEqual(t, "each sees the other's", s.sh("root", "cat /mnt/dav/second; "+inContainer+"cat /srv/third"), "2\n3")

	g.status.Store(http.StatusForbidden)
	s.sh("root", inContainer+`sh -c 'echo 4 > /srv/refused'`)
	wantOutput(t, s.try("root", "davfs sync"), 1, "refused")
	g.status.Store(0)
	wantMentions(t, s.sh("root", "davfs status"), "not mounted here", "1 file")
	s.sh("root", `davfs recover retry "$URL" --all`)
	wantStored(t, srv, "refused", "4\n")

	s.sh("root", `kill $(davfs status --json | sed -n '/out_of_sight/s/.*"pid":\([0-9]*\).*/\1/p'); davfs umount /mnt/dav`)
	testenv.Eventually(t, "the old daemon has ended", func() bool { return s.sh("root", "pgrep -r DRS -f '^davfs daemon' || true") == "" })
	wantEqual(t, "a later mount", s.try("root", mount+"; davfs umount /mnt/dav"), testenv.Result{})
}

func TestAContainerWithTheParentFolderOutlivesARestart(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	srv.Put(t, "f", "content")
	for propagation, restarted := range map[string]string{"slave": "content", "private": "not connected"} {
		t.Run(propagation, func(t *testing.T) {
			t.Parallel()
			s := newSandbox(t, srv)
			s.kills = 1
			const mount = `davfs mount "$URL" /mnt/shares/dav -o allow_other`
			s.sh("root", "mkdir -p /mnt/shares/dav; "+mount)
			s.startContainer("/mnt/shares", propagation)
			wantEqual(t, "before", s.sh("root", inContainer+"cat /srv/dav/f"), "content")
			s.sh("root", `pid=$(pgrep -f '^davfs daemon'); kill -9 $pid; while kill -0 $pid 2>/dev/null; do :; done`)
			wantOneLine(t, s.try("root", inContainer+"davfs status --check /srv/dav"), 1, "is gone")
			s.sh("root", mount)
			wantMentions(t, s.sh("root", inContainer+"cat /srv/dav/f 2>&1 || true"), restarted)
			if propagation == "slave" {
				const whileInUse = `sh -c 'cd /srv/dav; : > /srv/in; until [ -e /srv/leave ]; do sleep 0.02; done' &
					until [ -e /mnt/shares/in ]; do sleep 0.02; done; trap ': > /mnt/shares/leave; wait' EXIT; davfs umount /mnt/shares/dav`
				wantOneLine(t, s.try("root", inContainer+whileInUse), 1, "in use")
			}
			s.sh("root", "davfs umount /mnt/shares/dav")
		})
	}
}

func TestCommandsReachADaemonInAContainerAndFromAUserNamespace(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	s := newSandbox(t, srv)
	s.sh("root", `mount --make-rshared /mnt
		setsid unshare --mount --pid --fork --kill-child --mount-proc --propagation unchanged sh -ec '
			davfs mount "$URL" /mnt/dav -o writeback,allow_other,uid=ada; echo ready; exec sleep 1000' > /run/container.log 2>&1 &
		until [ -s /run/container.log ]; do sleep 0.02; done`)
	s.sh("root", "echo 1 > /mnt/dav/f; unshare --net davfs sync /mnt/dav")
	wantStored(t, srv, "f", "1\n")
	// There she is root, and the daemon's user is nobody.
	wantMentions(t, s.sh("ada", "unshare -Ur davfs status /mnt/dav"), "connected")
	s.wantRefused("bob", "unshare -Ur davfs rm /mnt/dav/f")
	s.sh("root", "davfs umount /mnt/dav")
}

func TestAUserNamespaceMountsBesideUnreadableSystemSecrets(t *testing.T) {
	t.Parallel()
	s := newSandbox(t, startEmbedded(t).Behind(t, func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if user, password, _ := r.BasicAuth(); user != "ada" || password != "hers" {
				w.Header().Set("WWW-Authenticate", `Basic realm="test"`)
				w.WriteHeader(http.StatusUnauthorized)
				return
			}
			next.ServeHTTP(w, r)
		})
	}))
	s.sh("root", `umask 077; echo "$URL root other" > /etc/davfs2/secrets`)
	const session = `mkdir -p dav; unshare -Urm sh -ec 'davfs mount "$URL" dav -o username=ada; echo 1 > dav/f; davfs umount dav'`
	wantOutput(t, s.try("ada", session), 1, "you may not read the secrets file /etc/davfs2/secrets")
	wantEqual(t, "with a variable", s.try("ada", "export DAVFS_PASSWORD=hers; "+session), testenv.Result{})
	wantEqual(t, "with her file", s.try("ada", `umask 077; mkdir .davfs2; echo "$URL ada hers" > .davfs2/secrets; `+session), testenv.Result{})
}

func TestADetachedDaemonDoesNotSpeakForTheServiceThatStartedIt(t *testing.T) {
	t.Parallel()
	m := testmount.Prepare(t, startEmbedded(t))
	socket := filepath.Join(m.Home, "service")
	service, err := net.ListenPacket("unixgram", socket)
	check(t, err)
	defer service.Close()
	cmd := m.Command("sh", "-ec", `davfs mount "$1" "$2" -o "$3"; davfs umount "$2"`, "sh", m.Server.URL, m.Dir, m.OptionList())
	cmd.Env = append(cmd.Env, "NOTIFY_SOCKET="+socket)
	wantOutput(t, testmount.Run(t, cmd), 0)
	// The daemon has exited, so whatever it sent is waiting.
	check(t, service.SetReadDeadline(time.Now().Add(100*time.Millisecond)))
	notice := make([]byte, kib)
	if n, _, err := service.ReadFrom(notice); !os.IsTimeout(err) {
		t.Fatalf("the service was told %q, %v", notice[:n], err)
	}
}

func TestNosymfollowKeepsAnotherClientsLinkFromLocalFiles(t *testing.T) {
	t.Parallel()
	s := newSandbox(t, startEmbedded(t))
	s.mountFor("other", "symlinks")
	s.sh("root", "echo local > /etc/precious; ln -s /etc/precious /mnt/other/report")
	s.mountFor("dav", "nosymfollow")
	for _, then := range []string{"true", "mount -o remount,noexec /mnt/dav"} {
		s.sh("root", then)
		wantOutput(t, s.try("root", "echo root > /mnt/dav/report"), 2, "Too many levels of symbolic links")
	}
	wantEqual(t, "the link and its target", s.sh("root", "readlink /mnt/dav/report; cat /etc/precious"), "/etc/precious\nlocal")
	s.sh("root", "umount /mnt/dav /mnt/other")

	// An older fusermount3 does not know the flag, and the mount must then fail.
	result := s.try("ada", `mkdir dav; davfs mount "$URL" dav -o nosymfollow; findmnt -no OPTIONS dav; davfs umount dav`)
	if !strings.Contains(result.Stdout, "nosymfollow") {
		wantOneLine(t, result, 1, "cannot set nosymfollow", "nosymlinks")
	}
}
