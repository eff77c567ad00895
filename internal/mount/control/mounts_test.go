package control

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

func TestHoldingPicksTheVisibleMount(t *testing.T) {
	table := mountTable{
		{ID: 2, Parent: 1, Mountpoint: "/", FSType: "ext4"},
		{ID: 3, Parent: 2, Mountpoint: "/dav", FSType: "autofs"},
		{ID: 4, Parent: 3, Mountpoint: "/dav", FSType: fsType},
		{ID: 5, Parent: 4, Mountpoint: "/dav/tmp", FSType: "tmpfs"},
		{ID: 6, Parent: 2, Mountpoint: "/mnt/hidden", FSType: fsType},
		{ID: 7, Parent: 2, Mountpoint: "/mnt", FSType: "tmpfs"},
	}
	for path, ours := range map[string]bool{"/dav": true, "/dav/tmpx": true, "/dav/tmp/f": false, "/david": false, "/": false, "/mnt/hidden/f": false} {
		if got := table.holding(path) != nil; got != ours {
			t.Errorf("%s is in our mount: %v", path, got)
		}
	}
}

func TestResolveLooksInsideAMountOnlyIfAsked(t *testing.T) {
	dir, err := filepath.EvalSymlinks(t.TempDir())
	if err := errors.Join(err, os.MkdirAll(dir+"/dav/sub", 0o700), os.Symlink("dav/sub", dir+"/short"),
		os.Symlink(dir, dir+"/dav/out"), os.Symlink("loop", dir+"/loop")); err != nil {
		t.Fatal(err)
	}
	table := mountTable{{Mountpoint: dir + "/dav", FSType: fsType}}
	t.Chdir(dir)
	for _, tc := range []struct {
		path  string
		enter bool
		want  string
		err   error
	}{
		{"short/../x", true, dir + "/dav/x", nil},
		{"dav/out/short", true, dir + "/dav/sub", nil},
		{"dav/out/short", false, dir + "/dav/out/short", nil},
		{"dav/none/x", true, "", unix.ENOENT},
		{"loop", false, "", unix.ELOOP},
		{"", true, "", unix.ENOENT},
	} {
		if got, err := table.resolve(tc.path, tc.enter); got != tc.want || !errors.Is(err, tc.err) {
			t.Errorf("resolve(%q, %v) = %q, %v", tc.path, tc.enter, got, err)
		}
	}
}

func TestLocalPathInABindMount(t *testing.T) {
	for root, want := range map[string]string{"/": "/mnt/a/b", "/a": "/mnt/b", "/a/b": "/mnt"} {
		client := Client{mount: &mountinfo.Info{Mountpoint: "/mnt", Root: root}}
		if got := client.LocalPath("a/b"); got != want {
			t.Errorf("with root %s: got %s, want %s", root, got, want)
		}
	}
}
