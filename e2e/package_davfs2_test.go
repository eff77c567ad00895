package e2e

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testserver"
	"github.com/davfs/davfs/internal/test/testserver/proxy"
)

// davfs2Package is where .ci/run leaves Debian's davfs2. Installing it there would give the machine a mount.davfs.
const davfs2Package = "/var/cache/davfs-tests/davfs2_*.deb"

const (
	// dpkgQuickly leaves out what only a machine that is kept needs.
	dpkgQuickly = "dpkg --no-triggers --force-unsafe-io "
	// apt has no sources to read.
	apt          = "apt-get -y -o Dir::Etc::SourceList=/dev/null -o Dir::Etc::SourceParts=/dev/null -o DPkg::Options::=--no-triggers -o DPkg::Options::=--force-unsafe-io "
	installDavfs = dpkgQuickly + `-i "$1"/*.deb`
	loginFiles   = "cat /etc/davfs2/secrets /etc/davfs2/davfs2.conf; stat -c %a /etc/davfs2/secrets"
)

// sandboxWithDavfs2 has Debian's davfs2 installed, and set up for srv.
func sandboxWithDavfs2(t *testing.T, srv *testserver.Server) *sandbox {
	t.Helper()
	found, _ := filepath.Glob(davfs2Package)
	if len(found) == 0 {
		testenv.Check(t, fmt.Errorf("%s is %w", davfs2Package, testenv.ErrUnavailable))
	}
	s := newBareSandbox(t, srv)
	s.sh("root", `echo 'davfs2 davfs2/suid_file boolean true' | debconf-set-selections
		DEBIAN_FRONTEND=noninteractive `+dpkgQuickly+`-i "$1"`, found[len(found)-1])
	s.sh("root", davfs2Files, "/etc/davfs2")
	return s
}

// testTakingOverAMount installs the package while davfs2 has saves that it has not begun to upload.
func testTakingOverAMount(t *testing.T, dist string) {
	srv, faulty := frontWithFaults(t, startEmbedded(t).Behind(t, slowUploads))
	faulty.Always(proxy.Is("PUT", "stuck"), proxy.Refuse(503, 0))
	gate := holdAt(t, faulty, proxy.Is("PUT", "slow"), proxy.HoldRequest)
	s := sandboxWithDavfs2(t, srv)
	s.sh("root", `
		printf 'delay_upload 600\nask_auth 0\n' > /etc/davfs2/davfs2.conf; : > /etc/davfs2/secrets
		echo "$URL /mnt/ada/dav davfs user,noauto 0 0" > /etc/fstab; usermod -aG davfs2 ada
		mkdir /mnt/stuck /mnt/slow
		mount -t davfs "$URL" /mnt/dav; echo 1 > /mnt/dav/roots
		for name in stuck slow; do mount -t davfs "$URL" /mnt/$name; echo 2 > /mnt/$name/$name; done
		setpriv --reuid ada --regid ada --init-groups env HOME=/mnt/ada sh -ec 'cd; mkdir dav; mount /mnt/ada/dav; echo 3 > dav/adas'`)
	s.sh("root", installDavfs, dist)
	wantEqual(t, "mode of the program", s.sh("root", "stat -Lc %a /sbin/mount.davfs"), "755")

	wantOneLine(t, s.try("root", `mount -t davfs "$URL" /mnt/dav`), 32, "already mounted, by davfs2", "umount")
	wantOneLine(t, s.try("root", `davfs mount "$URL" /mnt/dav`), 1, "already mounted, by davfs2")
	wantOneLine(t, s.try("root", `mount.davfs "$URL" /mnt/dav -o remount,ro`), 32, "mounted by davfs2")
	wantOneLine(t, s.try("root", "cd /mnt/dav; umount /mnt/dav"), 32, "in use")
	wantOneLine(t, s.try("ada", "cd dav; umount /mnt/ada/dav"), 32, "in use")
	wantEqual(t, "bob unmounts", s.try("bob", "davfs umount /mnt/dav").Code, 1)
	wantEqual(t, "uploaded before the unmount", srv.Tree(t)["roots"]+srv.Tree(t)["adas"], "")

	s.sh("root", "umount /mnt/dav")
	wantStored(t, srv, "roots", "1\n")
	s.sh("ada", "umount /mnt/ada/dav")
	wantStored(t, srv, "adas", "3\n")
	wantOutput(t, s.try("root", "umount /mnt/stuck"), 32, "never uploaded", "/var/cache/davfs2/")
	wantOneLine(t, s.try("root", "davfs umount --force /mnt/slow"), 0, "warning", "still uploading")
	wantOneLine(t, s.try("root", `mount -t davfs "$URL" /mnt/slow`), 32, "davfs2", "still uploading")
	gate.Open()
	testenv.Eventually(t, "davfs2 has ended", func() bool { return s.sh("root", "pgrep -r DRS -x mount.davfs || true") == "" })
	wantStored(t, srv, "slow", "2\n")
	wantEqual(t, "through davfs", s.sh("root", `mount -t davfs "$URL" /mnt/dav; cat /mnt/dav/roots; umount /mnt/dav`), "1")
	s.wantNothingLeft()
}

func testLoginsSurviveAPurge(t *testing.T, dist string) {
	// The released package is this one without the script that guards the files.
	const installReleased = `dpkg-deb -R "$1"/*.deb released; rm released/DEBIAN/preinst
		sed -i 's/^Version:.*/Version: 0~/' released/DEBIAN/control; dpkg-deb -Znone -b released; ` + dpkgQuickly + "-i released.deb; "
	for name, steps := range map[string]string{
		"after installing":     installDavfs + "; " + apt + "purge '~c~n^davfs2$'",
		"in one apt command":   apt + `install --purge "$1"/*.deb`,
		"while installing":     `dpkg --no-triggers --unpack "$1"/*.deb; dpkg --no-triggers -P davfs2; dpkg --no-triggers --configure davfs`,
		"after a removal":      dpkgQuickly + "-r davfs2; " + installDavfs + "; " + dpkgQuickly + "-P davfs2",
		"after an upgrade too": installReleased + installDavfs + "; " + installDavfs + "; " + dpkgQuickly + "-P davfs2",
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := sandboxWithDavfs2(t, startEmbedded(t))
			before := s.sh("root", loginFiles)
			s.sh("root", steps, dist)
			wantEqual(t, "davfs2 is not purged", strings.Contains(s.try("root", "dpkg -s davfs2").Stdout, "Conffiles"), false)
			wantEqual(t, "davfs2's files", s.sh("root", loginFiles), before)
			s.sh("root", "test -x /sbin/mount.davfs")
		})
	}
}
