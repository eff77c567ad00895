package e2e

import (
	"crypto/rand"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/davfs/davfs/internal/base/report"
	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testserver"
	"github.com/davfs/davfs/internal/test/testserver/proxy"
)

// ext4Machine is a sandbox with a mount on /mnt/dav, whose local folders are on a real ext4 that can lose power.
// The tests in e2e/audit cut a simulated disk at every step; these confirm that it is like a real one.
type ext4Machine struct {
	*sandbox
	server  *testserver.Server
	link    *proxy.Faulty
	options string
}

func newExt4Machine(t *testing.T, options string, files testserver.Tree) *ext4Machine {
	t.Helper()
	t.Parallel()
	testenv.Slow(t)
	testenv.NeedRoot(t)
	testenv.Need(t, "mkfs.ext4", "losetup", "perl")
	image := filepath.Join(testenv.Dir(t), "image")
	made := testenv.Run(t, exec.Command("sh", "-ec", `PATH=$PATH:/usr/sbin:/sbin; mkfs.ext4 -q -b 4096 "$0" 128M >&2; losetup --find --show "$0"`, image))
	if made.Code != 0 {
		testenv.Check(t, fmt.Errorf("a loop device is %w: %s", testenv.ErrUnavailable, made))
	}
	device := strings.TrimSpace(made.Stdout)
	t.Cleanup(func() {
		testenv.Run(t, exec.Command("sh", "-c", `PATH=$PATH:/usr/sbin:/sbin; losetup -d "$0"`, device))
	})

	m := &ext4Machine{server: startEmbedded(t), options: options}
	for path, content := range files {
		m.server.Put(t, path, content)
	}
	front, link := frontWithFaults(t, m.server)
	m.sandbox, m.link = newSandbox(t, front), link
	number := statFile(t, device).Rdev
	m.sh("root", `mknod /dev/disk b $1 $2; mkdir /mnt/disk; : > /mnt/boot; mount --bind /mnt/boot /proc/sys/kernel/random/boot_id`,
		fmt.Sprint(unix.Major(number)), fmt.Sprint(unix.Minor(number)))
	m.boot()
	t.Cleanup(m.cutPower)
	return m
}

// boot mounts the disk, so that it commits nothing unless it is asked to, and then the server.
func (m *ext4Machine) boot() {
	m.t.Helper()
	m.sh("root", `echo $1 > /mnt/boot; mount -o commit=3600 /dev/disk /mnt/disk
		davfs mount "$URL" /mnt/dav -o "cache_dir=/mnt/disk/davfs,timeout=3600,$2"`, rand.Text(), m.options)
}

// cutPower shuts the disk down without a flush of its log, and ends the daemon.
func (m *ext4Machine) cutPower() {
	m.t.Helper()
	const shutdown, noLogFlush = 0x8004587d, 2 // EXT4_IOC_SHUTDOWN, EXT4_GOING_FLAGS_NOLOGFLUSH
	disk, err := os.Open(filepath.Join(m.holder, "../root/mnt/disk"))
	check(m.t, err)
	check(m.t, unix.IoctlSetPointerInt(int(disk.Fd()), shutdown, noLogFlush))
	check(m.t, disk.Close())
	m.kills++
	m.sh("root", `kill -9 $(pgrep -f '^davfs daemon'); umount -icl /mnt/dav`)
	testenv.Eventually(m.t, "the disk is let go", func() bool { return m.try("root", "umount /mnt/disk").Code == 0 })
}

func (m *ext4Machine) reboot() {
	m.t.Helper()
	m.cutPower()
	m.boot()
}

func (m *ext4Machine) run(script string) string {
	m.t.Helper()
	return m.sh("root", "cd /mnt/dav; "+script)
}

// writeAndHold returns once a program has written to a file, which it keeps open.
func (m *ext4Machine) writeAndHold(path string, flags int, content string) {
	m.t.Helper()
	var output testenv.Output
	cmd := m.command("root", `exec perl -e 'sysopen F, shift, shift and syswrite F, shift or die $!; syswrite STDOUT, "written"; sleep' "$@"`,
		"/mnt/dav/"+path, fmt.Sprint(flags), content)
	cmd.Stdout, cmd.Stderr = &output, &output
	program, err := testenv.Spawn(cmd)
	check(m.t, err)
	m.t.Cleanup(program.Kill)
	testenv.Eventually(m.t, "the write returns", func() bool { return output.String() != "" })
	wantEqual(m.t, "the program's output", output.String(), "written")
}

func (m *ext4Machine) status() (status report.Status) {
	m.t.Helper()
	check(m.t, json.Unmarshal([]byte(m.run("davfs status --json --cached .")), &status))
	return status
}

func (m *ext4Machine) reconnect() {
	m.t.Helper()
	m.link.SetDown(false)
	testenv.Eventually(m.t, "the backlog is delivered", func() bool { return m.status().Backlog.Changes == 0 })
}

func TestPowerCutNeverLetsTornContentBeSent(t *testing.T) {
	m := newExt4Machine(t, "", testserver.Tree{"log": noise(300*kib, 1)})
	m.writeAndHold("log", os.O_WRONLY|os.O_APPEND, "more")
	// The draft's name, length and record are on the disk, and its bytes are not.
	m.sh("root", `sync /mnt/disk/davfs/*/state/journal /mnt/disk/davfs/*/state/content`)
	m.reboot()
	kept := m.status().Kept
	if len(kept) != 1 {
		t.Fatalf("kept: %+v", kept)
	}
	for _, which := range []string{fmt.Sprint(kept[0].ID), "--all"} {
		result := m.try("root", `davfs recover retry /mnt/dav $1`, which)
		wantOutput(t, result, 1, "export it")
		if strings.Contains(result.Stderr, "by its id") {
			t.Errorf("it advises what would be refused: %s", result)
		}
	}
	wantStored(t, m.server, "log", noise(300*kib, 1))
}

func TestPowerCutSparesWhatWasFsyncedOfflineAndThenAppendedTo(t *testing.T) {
	m := newExt4Machine(t, "writeback", nil)
	m.run("ls")
	m.link.SetDown(true)
	// Behind the folder, neither save can have begun, so the second may take the place of the first.
	m.run(`mkdir d; echo first | dd of=d/f conv=fsync; echo second >> d/f; sync /mnt/disk/davfs/*/state/journal /mnt/disk/davfs/*/state/content`)
	m.reboot()
	shown := m.run("cat d/f") + "\n"
	if shown != "first\n" && shown != "first\nsecond\n" {
		t.Errorf("the mount shows %q", shown)
	}
	m.reconnect()
	wantTree(t, m.server.Tree(t), testserver.Tree{"d/": "", "d/f": shown})
}

func TestPowerCutAfterDeliveryRepeatsNoRename(t *testing.T) {
	m := newExt4Machine(t, "writeback", testserver.Tree{"site/index": "old\n"})
	m.run("ls -R")
	m.link.SetDown(true)
	m.run(`mkdir new; echo new > new/index; mv site old; mv new site; rm -r old; sync .`)
	m.reconnect()
	m.reboot()
	m.run("davfs sync .")
	wantTree(t, m.server.Tree(t), testserver.Tree{"site/": "", "site/index": "new\n"})
}

func TestPowerCutSparesSynchronousWrites(t *testing.T) {
	m := newExt4Machine(t, "writeback", nil)
	want := testserver.Tree{}
	for _, down := range []bool{false, true} {
		for name, flags := range map[string]int{"sync": os.O_WRONLY | syscall.O_SYNC, "dsync": os.O_WRONLY | syscall.O_DSYNC, "both ways": os.O_RDWR | syscall.O_SYNC} {
			name = fmt.Sprint(name, " ", down)
			m.run("ls")
			m.link.SetDown(down)
			m.writeAndHold(name, flags|os.O_CREATE, name)
			if want[name] = name; !down {
				wantStored(t, m.server, name, name)
			}
		}
	}
	m.reboot()
	m.reconnect()
	wantTree(t, m.server.Tree(t), want)
}

func TestPowerCutSparesRefusedContent(t *testing.T) {
	m := newExt4Machine(t, "", nil)
	refusal := m.link.Always(proxy.Is("PUT", "f"), proxy.Refuse(507, 0))
	wantEqual(t, "the status of a refused save", m.try("root", "echo precious | dd of=/mnt/dav/f").Code, 1)
	m.cutPower()
	refusal.Remove()
	m.boot()
	m.run("davfs sync .; davfs recover retry . --all")
	wantStored(t, m.server, "f", "precious\n")
}

func TestPowerCutSparesPinsOwnersAndModes(t *testing.T) {
	m := newExt4Machine(t, "writeback,allow_other,dir_mode=777", testserver.Tree{"pinned/f": "pinned"})
	m.run("davfs pin pinned")
	m.link.SetDown(true)
	m.sh("ada", "cd /mnt/dav; umask 077; mkdir private; echo secret | dd of=private/f conv=fsync")
	m.reboot()
	wantEqual(t, "owners", m.run(`stat -c '%U %a' private private/f`), "ada 700\nada 600")
	wantEqual(t, "content", m.run("cat private/f pinned/f"), "secret\npinned")
	wantMentions(t, m.run("davfs pin"), "/mnt/dav/pinned")
}
