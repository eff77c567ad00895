package e2e

import (
	"debug/elf"
	"go/build"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"testing"

	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testserver"
)

// oldPackage installs a package that acts as Debian's davfs2 does when it is replaced:
// it owns the helpers and two configuration files, and deletes links in /sbin on removal.
const oldPackage = `
	mkdir -p old/DEBIAN old/etc/davfs2 old/usr/sbin
	touch old/etc/davfs2/secrets old/etc/davfs2/davfs2.conf old/usr/sbin/mount.davfs old/usr/sbin/umount.davfs
	printf 'Package: davfs2\nVersion: 1.6.1-1\nArchitecture: all\nMaintainer: x\nDescription: x\n' > old/DEBIAN/control
	printf '/etc/davfs2/%s\n' secrets davfs2.conf > old/DEBIAN/conffiles
	printf '#!/bin/sh\nfor f in /sbin/mount.davfs /sbin/umount.davfs; do [ ! -L $f ] || rm $f; done\n' > old/DEBIAN/postrm
	chmod 755 old/DEBIAN/postrm
	dpkg-deb -b old old.deb
	dpkg --no-triggers --force-confnew -i old.deb
`

func buildPackages(t *testing.T) (dir string) {
	t.Helper()
	if _, err := os.Stat(filepath.Join(build.Default.GOPATH, "bin", "nfpm")); err != nil {
		testenv.Need(t, "nfpm")
	}
	dir = testenv.Dir(t)
	cmd := exec.CommandContext(t.Context(), "../packaging/build", runtime.GOARCH)
	cmd.Env = append(os.Environ(), "OUT="+dir)
	if output, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("packaging/build: %v\n%s", err, output)
	}
	return dir
}

func TestPackages(t *testing.T) {
	t.Parallel()
	testenv.Need(t, "dpkg", "rpm", "man", "bash")
	srv := testserver.Start(t, testserver.ApacheTLS, testserver.Options{})
	s := newBareSandbox(t, srv)
	dist := buildPackages(t)

	binary, err := elf.Open(filepath.Join(dist, "davfs-linux-"+runtime.GOARCH))
	check(t, err)
	defer binary.Close()
	wantEqual(t, "needs a dynamic loader", binary.Section(".interp") != nil, false)
	wantMentions(t, s.sh("root", `dpkg-deb -f "$1"/*.deb`, dist), "Conflicts: davfs2", "Provides: davfs2", "Depends: fuse3")
	wantMentions(t, s.sh("root", `rpm -qpl "$1"/*.rpm; rpm -qp --obsoletes "$1"/*.rpm`, dist), "/usr/sbin/mount.davfs", "davfs.1.gz", "davfs2")

	s.sh("root", `dpkg-deb -x "$1"/*.deb unpacked`, dist)
	wantMentions(t, s.sh("root", "man --warnings -l unpacked/usr/share/man/man1/davfs.1.gz 2>warnings"), "davfs mount URL DIR", "cache_size=SIZE")
	wantEqual(t, "man's warnings", s.sh("root", "cat warnings"), "")
	s.sh("root", "bash -n unpacked/usr/share/bash-completion/completions/davfs")
	wantMentions(t, s.sh("root", "unpacked/usr/bin/davfs __complete mount -o ro,cache_s"), "ro,cache_size=")

	s.sh("root", oldPackage)
	s.sh("root", davfs2Files, "/etc/davfs2")
	s.sh("root", `unpacked/usr/sbin/mount.davfs "$URL" /mnt/dav; echo unpacked > /mnt/dav/f; unpacked/usr/sbin/umount.davfs /mnt/dav`)
	wantStored(t, srv, "f", "unpacked\n")

	const files = "cat /etc/davfs2/secrets /etc/davfs2/davfs2.conf"
	before := s.sh("root", files)
	s.sh("root", `dpkg --no-triggers -i "$1"/*.deb`, dist)
	wantEqual(t, "davfs2's files", s.sh("root", files), before)
	s.sh("root", `mount -t davfs "$URL" /mnt/dav -o writeback; echo installed > /mnt/dav/g; umount /mnt/dav`)
	wantStored(t, srv, "g", "installed\n")
	s.wantNothingLeft()

	wantEqual(t, "left in /sbin", s.sh("root", `dpkg --no-triggers --purge davfs >&2; find /sbin/ -name '*davfs'`), "")
	wantEqual(t, "davfs2's files after a purge", s.sh("root", files), before)
}
