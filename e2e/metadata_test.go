package e2e

import (
	"errors"
	"os"
	"strconv"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver"
)

const apacheProperties = "http://apache.org/dav/props/"

var longAgo = time.Date(2001, 2, 3, 4, 5, 6, 789, time.UTC)

func wantMode(t *testing.T, file string, want uint32) {
	t.Helper()
	wantEqual(t, "mode of "+file, strconv.FormatUint(uint64(statFile(t, file).Mode&0o7777), 8), strconv.FormatUint(uint64(want), 8))
}

func modTime(t *testing.T, file string) time.Time {
	t.Helper()
	stat := statFile(t, file)
	return time.Unix(stat.Mtim.Unix()).UTC()
}

func TestModesAndTimesAreSeenByASecondMount(t *testing.T) {
	onServers(t, kindsWhere(hasProperties), func(t *testing.T, srv *testserver.Server) {
		m := testmount.New(t, srv)
		m.Sh(`umask 022; echo x > plain; echo x > script; chmod 750 script; mkdir dir; chmod 710 dir
			echo x > saved-again; chmod 600 saved-again; echo y >> saved-again
			echo x > before; chmod 640 before
			umask 077; echo x > born-private; mkdir born-private-dir`)
		for _, name := range []string{"script", "dir", "before"} {
			check(t, os.Chtimes(m.Path(name), longAgo, longAgo))
		}
		check(t, os.Rename(m.Path("before"), m.Path("renamed")))

		for _, mount := range []*testmount.Mount{m, testmount.New(t, srv)} {
			for name, mode := range map[string]uint32{
				"plain": 0o644, "script": 0o750, "dir": 0o710, "saved-again": 0o600, "renamed": 0o640, "born-private": 0o600, "born-private-dir": 0o700,
			} {
				wantMode(t, mount.Path(name), mode)
			}
			for _, name := range []string{"script", "dir", "renamed"} {
				wantEqual(t, "mtime of "+name, modTime(t, mount.Path(name)), longAgo)
			}
		}
	})
}

func TestRenameOverAFileDoesNotInheritItsMetadata(t *testing.T) {
	onServers(t, kindsWhere(hasProperties), func(t *testing.T, srv *testserver.Server) {
		testmount.New(t, srv).Sh(`umask 022; echo old > target; chmod 600 target; echo new > plain; mv plain target
			ln -s four link; printf 1234 > file; mv -T file link`)
		second := testmount.New(t, srv)
		wantMode(t, second.Path("target"), 0o644)
		wantTree(t, testserver.ReadTree(t, second.Dir), testserver.Tree{"target": "new\n", "link": "1234"})
	})
}

func TestStoredTimeStopsApplyingWhenAnotherClientSaves(t *testing.T) {
	onServers(t, kindsWhere(hasProperties), func(t *testing.T, srv *testserver.Server) {
		m := testmount.New(t, srv)
		m.Sh(`printf ours > f; chmod 600 f`)
		check(t, os.Chtimes(m.Path("f"), longAgo, longAgo))
		srv.WaitUnlocked(t)

		srv.Put(t, "f", "same")

		second := testmount.New(t, srv)
		if got := modTime(t, second.Path("f")); time.Since(got) > time.Hour {
			t.Fatalf("mtime is %v after another client's save", got)
		}
		wantMode(t, second.Path("f"), 0o600)
	})
}

func TestApacheExecutablePropertyIsWrittenAndRead(t *testing.T) {
	t.Parallel()
	srv := testserver.Start(t, testserver.Apache, testserver.Options{})
	srv.Put(t, "from-davfs2", "#!/bin/sh\n")
	srv.Must(t, "PROPPATCH", "from-davfs2",
		`<D:propertyupdate xmlns:D="DAV:"><D:set><D:prop><executable xmlns="`+apacheProperties+`">T</executable></D:prop></D:set></D:propertyupdate>`)
	m := testmount.New(t, srv)
	wantExecutable := func(want string) {
		t.Helper()
		got, _ := srv.Property(t, "ours", apacheProperties, "executable")
		wantEqual(t, "Apache's executable", got, want)
	}

	wantMode(t, m.Path("from-davfs2"), 0o755)
	m.Sh(`echo x > ours; chmod +x ours`)
	wantExecutable("T")
	m.Sh(`echo y >> ours`) // a PUT resets it
	wantExecutable("T")
	m.Sh(`chmod -x ours`)
	wantExecutable("F")
}

func TestNothingUnusualCostsNoExtraRequest(t *testing.T) {
	onServers(t, []testserver.Kind{testserver.Embedded, testserver.Apache}, func(t *testing.T, direct *testserver.Server) {
		srv, recorder := direct.Record(t)
		m := testmount.New(t, srv)
		m.Sh(`umask 022; mkdir d; echo x > d/f; echo y >> d/f; chmod 644 d/f; chmod 755 d; mv d/f g; cp g h`)
		m.Unmount()
		if requests := recorder.Requests(); len(requests.Method("PROPPATCH")) != 0 {
			t.Fatalf("want no PROPPATCH:%s", requests)
		}
	})
}

func TestSetuidAndSetgidAreNeverKept(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	m := testmount.New(t, srv)
	writeFile(t, m.Path("changed"), "x")
	check(t, unix.Chmod(m.Path("changed"), 0o6755))
	check(t, os.WriteFile(m.Path("created"), []byte("x"), os.ModeSetuid|os.ModeSetgid|0o700))

	for _, mount := range []*testmount.Mount{m, testmount.New(t, srv)} {
		wantMode(t, mount.Path("changed"), 0o755)
		wantMode(t, mount.Path("created"), 0o700)
	}
}

func TestOwnerAndModeOptionsApplyToFilesWithNoneStored(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	srv.Put(t, "dir/f", "x")
	m := testmount.New(t, srv, "uid=1234", "gid=5678", "file_mode=604", "dir_mode=705")
	wantEqual(t, "stat", m.Sh(`stat -c '%u %g %a' dir dir/f`), "1234 5678 705\n1234 5678 604\n")
}

func TestSymlinksLastAndLookHarmlessToOtherClients(t *testing.T) {
	onServers(t, kindsWhere(hasProperties), func(t *testing.T, srv *testserver.Server) {
		const odd = "/no/such <target> & é\n"
		m := testmount.New(t, srv)
		m.Sh(`mkdir dir; printf content > dir/f; ln -s dir/f first; mv first link; ln -s dir folder; ln -s "$1" dangling
			ln -s dir/f removed; rm removed; printf plain > removed`, odd)

		second := testmount.New(t, srv)
		wantTree(t, testserver.ReadTree(t, second.Dir), testserver.Tree{
			"dir/": "", "dir/f": "content", "link": "-> dir/f", "folder": "-> dir", "dangling": "-> " + odd, "removed": "plain",
		})
		wantContent(t, second.Path("link"), "content")
		wantContent(t, second.Path("folder/f"), "content")
		wantErrno(t, os.Symlink("anything", second.Path("link")), syscall.EEXIST)
		wantEqual(t, "type on the server's disk", statFile(t, srv.Local("link")).Mode&syscall.S_IFMT, syscall.S_IFREG)
		wantStored(t, srv, "link", "dir/f")
	})
}

func TestNosymlinksShowsLinksAsFilesAndMakesNone(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	check(t, os.Symlink("/etc/passwd", testmount.New(t, srv).Path("link")))

	m := testmount.New(t, srv, "nosymlinks")
	wantUnsupported(t, os.Symlink("link", m.Path("another")))
	wantTree(t, testserver.ReadTree(t, m.Dir), testserver.Tree{"link": "/etc/passwd"})
}

// wantUnsupported accepts the two errnos by which Linux file systems decline a feature.
func wantUnsupported(t *testing.T, err error) {
	t.Helper()
	if !errors.Is(err, syscall.ENOTSUP) {
		wantErrno(t, err, syscall.EPERM)
	}
}

func TestWithoutPropertiesModesLastAsLongAsTheMount(t *testing.T) {
	onServers(t, kindsWhere(lacksProperties), func(t *testing.T, srv *testserver.Server) {
		m := testmount.New(t, srv, quickRefresh).Allow("properties")
		m.Sh(`echo x > before; chmod 700 before; mv before f; mkdir dir; chmod 750 dir`)
		check(t, os.Chtimes(m.Path("f"), longAgo, longAgo))
		outlastQuickRefresh()
		m.Sh(`ls -l; cat f`)

		wantMode(t, m.Path("f"), 0o700)
		wantMode(t, m.Path("dir"), 0o750)
		wantEqual(t, "mtime", modTime(t, m.Path("f")), longAgo)
	})
}

func TestWithoutPropertiesSymlinkAndSetxattrFailClearly(t *testing.T) {
	onServers(t, kindsWhere(lacksProperties), func(t *testing.T, srv *testserver.Server) {
		srv.Put(t, "f", "x")
		// A mount each, as either call may be the one that finds out.
		wantUnsupported(t, os.Symlink("f", testmount.New(t, srv).Allow("properties").Path("link")))
		wantErrno(t, unix.Setxattr(testmount.New(t, srv).Allow("properties").Path("f"), "user.a", []byte("b"), 0), syscall.ENOTSUP)
		wantTree(t, srv.Tree(t), testserver.Tree{"f": "x"})
	})
}
