package e2e

import (
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testserver/proxy"
)

func TestRemountAsRoot(t *testing.T) {
	t.Parallel()
	const options = "ro,uid=ada,gid=ada,file_mode=600,cache_size=50,add_header=X-A:b,cache_dir=/var/lib/davfs,_netdev,nofail"
	for name, mount := range map[string]string{
		"fstab":    `echo "$URL /mnt/dav davfs $1 0 0" > /etc/fstab; mount /mnt/dav`,
		"no fstab": `mount -t davfs "$URL" /mnt/dav -o "$1"`,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			srv := startEmbedded(t).Behind(t, slowUploads)
			s := newSandbox(t, srv)
			remount := func(options string) testenv.Result { return s.try("root", `mount -o "remount,$1" /mnt/dav`, options) }
			flags := func() string { return s.sh("root", "findmnt -rn -o VFS-OPTIONS /mnt/dav") }
			s.sh("root", mount, options)

			wantEqual(t, "to rw", remount("rw,writeback"), testenv.Result{})
			wantMentions(t, flags(), "rw,nosuid,nodev")
			wantMentions(t, s.sh("root", "davfs status --json"), `"writeback":true`)
			s.sh("ada", "cd /mnt/dav; printf '#!/bin/sh\n' > run; chmod +x run; ./run")
			wantOneLine(t, s.try("root", "exec 3> /mnt/dav/open; mount -o remount,ro /mnt/dav"), 32, "open for writing")
			wantOneLine(t, remount("ro,uid=bob,cache_size=60,file_mode=600"), 32, "cannot change uid, cache_size, only")
			wantOneLine(t, s.try("root", `mount -t davfs -o remount,ro "${URL}other" /mnt/dav`), 32, "cannot change the URL")
			wantEqual(t, "with -f", s.try("root", "mount -f -o remount,ro /mnt/dav"), testenv.Result{})

			s.sh("root", "echo late > /mnt/dav/f; mount -o remount,ro,noexec /mnt/dav")
			wantStored(t, srv, "f", "late\n")
			wantMentions(t, flags(), "ro,nosuid,nodev,noexec")
			wantMentions(t, s.try("root", "touch /mnt/dav/g").Stderr, "Read-only")
			wantMentions(t, s.try("root", "davfs rm /mnt/dav/f").Stderr, "read-only")
			wantMentions(t, s.try("ada", "/mnt/dav/run").Stderr, "Permission denied")
			wantOneLine(t, s.try("ada", `davfs mount "$URL" /mnt/dav -o remount,rw`), 1, "permission denied")

			wantEqual(t, "logs in detail", strings.Contains(s.syslog.String(), "<31>"), false)
			wantEqual(t, "back", remount("rw,exec,nowriteback,debug"), testenv.Result{})
			s.sh("ada", "/mnt/dav/run; echo now > /mnt/dav/g")
			wantStored(t, srv, "g", "now\n")
			s.sh("root", "umount /mnt/dav")
			wantMentions(t, s.syslog.String(), "<31>")
			s.wantNothingLeft()
			wantOneLine(t, s.try("root", `mount.davfs "$URL" /mnt/dav -o remount`), 32, "not a davfs mount")
		})
	}
}

func TestRemountAsOrdinaryUser(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	s := newSandbox(t, srv)
	s.sh("root", `echo "$URL /mnt/ada/dav davfs user,noauto 0 0" > /etc/fstab`)
	s.sh("ada", "mkdir dav; mount /mnt/ada/dav")
	const remount = `mount -o "remount,$1" /mnt/ada/dav`
	wantOneLine(t, s.try("ada", "exec 3> dav/f; "+remount, "ro"), 32, "open for writing")
	wantOneLine(t, s.try("ada", remount, "ro"), 0, "mount table shows rw")
	for _, change := range []string{"echo 1 > dav/f", "touch dav/g", "mkdir dav/d", "rm dav/f", "mv dav/f dav/g", "chmod 600 dav/f"} {
		wantMentions(t, s.try("ada", change).Stderr, "Read-only")
	}
	s.sh("ada", remount+"; echo 2 > dav/f", "rw")
	wantStored(t, srv, "f", "2\n")
	wantOneLine(t, s.try("ada", `davfs mount "$URL" dav -o remount,exec`), 1, "only root", "exec")

	s.sh("root", remount, "ro")
	wantOneLine(t, s.try("ada", remount, "rw"), 32, "only root", "mount again")
	s.sh("root", remount, "rw")
	s.sh("ada", "echo 3 > dav/f; umount /mnt/ada/dav")
	wantStored(t, srv, "f", "3\n")
	s.wantNothingLeft()
}

func TestRemountReadOnlySaysWhatIsUndelivered(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	m, faulty := faultyMount(t, srv, "writeback", "timeout=1")
	listNames(t, m.Dir)
	refusing := faulty.Always(proxy.Any, proxy.Refuse(503, 0))
	m.Sh("echo queued > f")
	wantOutput(t, m.Davfs("mount", m.Server.URL, m.Dir, "-o", "remount,ro"), 1, "is remounted, but", "1 change")
	wantErrno(t, os.Mkdir(m.Path("d"), 0o755), syscall.EROFS)
	refusing.Remove()
	testenv.Eventually(t, "the queue is delivered", func() bool { return mountReport(t, m).Backlog.Changes == 0 })
	wantStored(t, srv, "f", "queued\n")
}
