package e2e

import (
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/davfs/davfs/fusefs"
	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testmount"
)

const stuckVariable = "DAVFS_TEST_STUCK"

// getStuck leaves a process on dav that was killed while it had a file of its own mount open.
// Any of its threads may be the one that is left to close that file.
const getStuck = `mkdir -p dav; ` + stuckVariable + `=1 ` + testmount.BinaryVariable + `=none \
	stuck -test.run '^TestMountClearsAStuckDaemon$' >stuck.log 2>&1 &
	echo $! > pid
	until [ -e dying ] && grep -qsE '^(State:.Z|Threads:.1$)' /proc/$!/status; do kill -0 $!; sleep 0.05; done`

func serveAndDie(t *testing.T) {
	check(t, fusefs.Run(t.Context(), fusefs.Config{URL: os.Getenv("URL"), Dir: "dav", StateDir: "state", Ready: func() {
		_, err := syscall.Open("dav/f", syscall.O_WRONLY|syscall.O_CREAT, 0o600)
		check(t, err)
		writeFile(t, "dying", "")
		check(t, syscall.Kill(os.Getpid(), syscall.SIGKILL))
	}}))
}

func TestMountClearsAStuckDaemon(t *testing.T) {
	if os.Getenv(stuckVariable) != "" {
		serveAndDie(t)
		return
	}
	t.Parallel()
	const mount, umount = `davfs mount "$URL" dav; ls dav; davfs umount dav`, "davfs umount dav"
	for name, c := range map[string]struct {
		user, script string
		control      bool
	}{
		"root mounts":   {"root", mount, false},
		"root unmounts": {"root", umount, false},
		"user mounts":   {"ada", mount, true},
		"user unmounts": {"ada", umount, true},
		"user is told":  {"ada", umount, false},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newSandbox(t, startEmbedded(t))
			self, err := os.Executable()
			check(t, err)
			s.sh("root", `install "$1" /usr/local/bin/stuck; mount -t tmpfs none /sys/fs/fuse/connections`, self)
			if c.control {
				s.sh("root", "mount -t fusectl none /sys/fs/fuse/connections")
			}
			free := func() { s.try("root", `umount -ifl "/mnt/$1/dav"`, c.user) }
			defer free()
			s.sh(c.user, getStuck)
			if c.user != "root" && !c.control {
				wantOneLine(t, s.try(c.user, c.script), 1, "cannot exit", "umount -ifl")
				free()
			} else {
				s.sh(c.user, c.script)
			}
			testenv.Eventually(t, "the process has gone", func() bool { return s.try(c.user, `test -e /proc/$(cat pid)`).Code != 0 })
			s.wantNothingLeft()
		})
	}
}

func TestMountLeavesASuspendedDaemonAlone(t *testing.T) {
	t.Parallel()
	m := testmount.New(t, startEmbedded(t))
	m.Daemon().Signal(syscall.SIGSTOP)
	result := m.Davfs("mount", m.Server.URL, m.Dir, "-o", m.OptionList())
	m.Daemon().Signal(syscall.SIGCONT)
	wantOneLine(t, result, 1, "already mounted")
	m.Sh("echo still > f")
}

// A daemon that is killed while it has a call on its own mount can never exit.
func TestMountDaemonMakesNoCallOnItsOwnMount(t *testing.T) {
	t.Parallel()
	m := testmount.New(t, startEmbedded(t), "debug=kernel")
	m.Unmount()
	wantMentions(t, m.Log(), "INIT")
	wantEqual(t, "a file was opened", strings.Contains(m.Log(), ": OPEN "), false)
}
