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
	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver"
)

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
	testenv.Need(t, "dpkg")
	dist := buildPackages(t)
	for name, test := range map[string]func(*testing.T, string){
		"contents": testPackageContents, "lintian": testLintian, "in davfs2's place": testReplacingDavfs2,
		"over a mount": testTakingOverAMount, "purge": testLoginsSurviveAPurge,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, dist)
		})
	}
}

// The licence is the owner's to choose, so there is no copyright file.
func testLintian(t *testing.T, dist string) {
	testenv.Need(t, "lintian")
	result := testmount.Run(t, exec.Command("sh", "-c", `lintian --allow-root --no-cfg "$1"/*.deb`, "sh", dist))
	wantEqual(t, "lintian's findings", result.Stdout, "E: davfs: no-copyright-file\n")
}

func testPackageContents(t *testing.T, dist string) {
	testenv.Need(t, "rpm", "man", "bash")
	srv := testserver.Start(t, testserver.ApacheTLS, testserver.Options{})
	s := newBareSandbox(t, srv)
	binary, err := elf.Open(filepath.Join(dist, "davfs-linux-"+runtime.GOARCH))
	check(t, err)
	defer binary.Close()
	wantEqual(t, "needs a dynamic loader", binary.Section(".interp") != nil, false)
	wantMentions(t, s.sh("root", `dpkg-deb -f "$1"/*.deb`, dist), "Conflicts: davfs2", "Provides: davfs2", "Depends: fuse3")
	wantMentions(t, s.sh("root", `rpm -qpl "$1"/*.rpm; rpm -qp --obsoletes "$1"/*.rpm`, dist), "/usr/sbin/mount.davfs", "davfs.1.gz", "davfs2")

	s.sh("root", `dpkg-deb -x "$1"/*.deb unpacked`, dist)
	wantMentions(t, s.sh("root", "man --warnings -l unpacked/usr/share/man/man1/davfs.1.gz 2>warnings"), "davfs mount URL DIR", "cache_size=SIZE")
	wantEqual(t, "man's warnings", s.sh("root", "cat warnings"), "")
	wantMentions(t, s.sh("root", "man -M unpacked/usr/share/man davfs2.conf"), "/etc/davfs2/davfs2.conf", "cache_size=SIZE")
	s.sh("root", "bash -n unpacked/usr/share/bash-completion/completions/davfs")
	wantMentions(t, s.sh("root", "unpacked/usr/bin/davfs __complete mount -o ro,cache_s"), "ro,cache_size=")

	s.sh("root", davfs2Files, "/etc/davfs2")
	s.sh("root", `unpacked/usr/sbin/mount.davfs "$URL" /mnt/dav; echo unpacked > /mnt/dav/f; unpacked/usr/sbin/umount.davfs /mnt/dav`)
	wantStored(t, srv, "f", "unpacked\n")
}

func testReplacingDavfs2(t *testing.T, dist string) {
	srv := testserver.Start(t, testserver.ApacheTLS, testserver.Options{})
	s := sandboxWithDavfs2(t, srv)
	before := s.sh("root", loginFiles)
	s.sh("root", installDavfs, dist)
	wantEqual(t, "davfs2's files", s.sh("root", loginFiles), before)
	s.sh("root", `mount -t davfs "$URL" /mnt/dav -o writeback; echo installed > /mnt/dav/g; umount /mnt/dav`)
	wantStored(t, srv, "g", "installed\n")
	s.wantNothingLeft()

	wantEqual(t, "left behind", s.sh("root", dpkgQuickly+`--purge davfs >&2; find /sbin/ -name '*davfs'; dpkg-divert --list davfs`), "")
	wantEqual(t, "davfs2's files after a purge", s.sh("root", loginFiles), before)
}
