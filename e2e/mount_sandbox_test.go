package e2e

import (
	"fmt"
	"net"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver"
)

// sandboxSetup makes the system folders private and writable, and adds the users ada, bob and eve,
// and the group team of the first two.
// The copies of other tests' mounts go first, as they would keep those daemons from exiting.
const sandboxSetup = `
findmnt -rn -t fuse.davfs -o TARGET | while read -r dir; do umount -icl "$(printf %b "$dir")" || true; done
mount -t tmpfs none "$1"
for dir in etc usr var; do
	mkdir "$1/$dir" "$1/$dir.work"
	mount -t overlay none -o "lowerdir=/$dir,upperdir=$1/$dir,workdir=$1/$dir.work" /$dir
done
[ -L /sbin ] || mount --bind /usr/sbin /sbin
mount -t tmpfs -o mode=755 none /run
mount -t tmpfs -o mode=755 none /mnt
mount -t tmpfs -o mode=755 none /dev
mknod -m 666 /dev/null c 1 3
mknod -m 666 /dev/zero c 1 5
mknod -m 666 /dev/urandom c 1 9
mknod -m 666 /dev/fuse c 10 229
ln -s "$2" /dev/log
rm -rf /etc/davfs2 /etc/fuse.conf /sbin/*mount.davfs /sbin/*mount.fuse.davfs
: > /etc/fstab
id=41000
for name in ada bob eve; do
	id=$((id + 1))
	sed -i "/^$name:/d" /etc/passwd /etc/group
	echo "$name:x:$id:$id::/mnt/$name:/bin/sh" >> /etc/passwd
	echo "$name:x:$id:" >> /etc/group
	install -d -o $id -g $id /mnt/$name
done
sed -i /^team:/d /etc/group
echo team:x:41100:ada,bob >> /etc/group
mkdir /mnt/root /mnt/dav
echo ready
while :; do sleep 1000 & wait; done
`

// sandbox is a machine of its own: private mount and process namespaces, which take every
// mount, daemon and installed file with them when the test ends.
type sandbox struct {
	t      *testing.T
	holder string
	srv    *testserver.Server
	syslog testenv.Output
	// kills is how many mounted daemons the test ends with kill -9.
	kills int
}

// newSandbox has davfs and its helpers installed. Its scripts find srv in $URL, $LOGIN and $PASSWORD.
func newSandbox(t *testing.T, srv *testserver.Server) *sandbox {
	t.Helper()
	s := newBareSandbox(t, srv)
	s.sh("root", `
		ln -sf "$1" /usr/local/bin/davfs
		for helper in mount.davfs mount.fuse.davfs umount.davfs umount.fuse.davfs; do ln -s /usr/local/bin/davfs /sbin/$helper; done
		mkdir /etc/davfs2`, testmount.Binary(t))
	return s
}

func newBareSandbox(t *testing.T, srv *testserver.Server) *sandbox {
	t.Helper()
	testenv.Slow(t)
	testenv.NeedRoot(t)
	testmount.NeedFUSE(t)
	testenv.Need(t, "unshare", "nsenter", "setpriv", "findmnt", "fusermount3", "pgrep")
	s := &sandbox{t: t, srv: srv}

	socket := filepath.Join(testenv.Dir(t), "log")
	messages, err := net.ListenPacket("unixgram", socket)
	check(t, err)
	t.Cleanup(func() { messages.Close() })
	go func() {
		for message := make([]byte, 64*kib); ; {
			n, _, err := messages.ReadFrom(message)
			if err != nil {
				return
			}
			_, _ = s.syslog.Write(message[:n])
		}
	}()

	var output testenv.Output
	cmd := exec.Command("unshare", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc", "sh", "-ec", sandboxSetup, "sh", testenv.Dir(t), socket)
	cmd.Stdout, cmd.Stderr = &output, &output
	holder, err := testenv.Spawn(cmd)
	check(t, err)
	t.Cleanup(holder.Kill)
	testenv.Eventually(t, "the sandbox is set up", func() bool { return strings.HasSuffix(output.String(), "ready\n") || holder.Exited(0) })
	if holder.Exited(0) {
		testenv.Check(t, fmt.Errorf("private namespaces with overlays are %w: %s", testenv.ErrUnavailable, &output))
	}
	s.holder = "/proc/" + strconv.Itoa(holder.PID()) + "/ns/"
	t.Cleanup(func() { testmount.JudgeDetached(t, s.kills, s.logs) })
	return s
}

// logs returns all that the sandbox's daemons have logged or printed.
func (s *sandbox) logs() string {
	const files = `for log in /var/lib/davfs/*/log /mnt/*/.local/state/davfs/*/log; do [ ! -e "$log" ] || cat "$log"; done`
	return s.sh("root", files) + "\n" + s.syslog.String()
}

// command prepares a script for "sh -e" as root, ada, bob or eve, in that user's home.
func (s *sandbox) command(user, script string, args ...string) *exec.Cmd {
	cmd := exec.Command("nsenter", append([]string{
		"--mount=" + s.holder + "mnt", "--pid=" + s.holder + "pid_for_children",
		"setpriv", "--reuid", user, "--regid", user, "--init-groups", "sh", "-ec", "cd; " + script, "sh",
	}, args...)...)
	cmd.Env = []string{
		"PATH=/usr/local/bin:/usr/bin:/bin:/usr/sbin:/sbin", "LC_ALL=C", "HOME=/mnt/" + user, "GORACE=atexit_sleep_ms=0",
		"URL=" + s.srv.URL, "LOGIN=" + s.srv.User, "PASSWORD=" + s.srv.Password, "CA=" + s.srv.CAFile,
	}
	return cmd
}

// try runs a command, whatever its status.
func (s *sandbox) try(user, script string, args ...string) testenv.Result {
	s.t.Helper()
	return testmount.Run(s.t, s.command(user, script, args...))
}

// sh is try for a script that must succeed. It returns the output without its last newline.
func (s *sandbox) sh(user, script string, args ...string) string {
	s.t.Helper()
	result := s.try(user, script, args...)
	if result.Code != 0 {
		s.t.Fatalf("as %s: %s\n%s\nsyslog:\n%s", user, script, result, &s.syslog)
	}
	return strings.TrimSuffix(result.Stdout, "\n")
}

// wantNothingLeft checks that no mount and no daemon remains.
func (s *sandbox) wantNothingLeft() {
	s.t.Helper()
	wantEqual(s.t, "left over", s.sh("root", `findmnt -t fuse.davfs || true; pgrep -af '^davfs daemon' || true; cat /run/mount/utab || true`), "")
}

// wantOneLine checks that a command failed with one line that has the cause and the fix.
func wantOneLine(t *testing.T, result testenv.Result, code int, parts ...string) {
	t.Helper()
	if result.Code != code || strings.Count(result.Stderr, "\n") != 1 {
		t.Fatalf("want status %d and one line, got %s", code, result)
	}
	wantMentions(t, result.Stderr, parts...)
}

func wantMentions(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("%q is missing from:\n%s", part, text)
		}
	}
}
