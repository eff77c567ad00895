package e2e

import (
	"errors"
	"net/http"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver"
)

// liveXattrs starts the names of the read-only attributes that show what the server says.
const liveXattrs = "user.davfs."

func getXattr(file, name string) (string, error) {
	value := make([]byte, 64*kib)
	n, err := unix.Getxattr(file, name, value)
	return string(value[:max(n, 0)]), err
}

// storedXattrs returns the extended attributes that a file lists.
func storedXattrs(t *testing.T, file string) testserver.Tree {
	t.Helper()
	list := make([]byte, 64*kib)
	n, err := unix.Listxattr(file, list)
	check(t, err)
	stored := testserver.Tree{}
	for name := range strings.SplitSeq(string(list[:n]), "\x00") {
		if name != "" {
			stored[name], err = getXattr(file, name)
			check(t, err)
		}
	}
	return stored
}

func TestUserXattrsOfAnyNameAndValueLast(t *testing.T) {
	onServers(t, kindsWhere(hasProperties), func(t *testing.T, srv *testserver.Server) {
		want := testserver.Tree{
			"user.plain": "text", "user.empty": "", "user.binary": noise(3000, 1), "user.<odd> name/é\xff": " <&> \n",
		}
		m := testmount.New(t, srv)
		m.Sh(`echo x > before; mkdir dir`)
		for _, file := range []string{m.Path("before"), m.Path("dir")} {
			for name, value := range want {
				check(t, unix.Setxattr(file, name, []byte(value), unix.XATTR_CREATE))
			}
			check(t, unix.Setxattr(file, "user.removed", []byte("x"), 0))
			check(t, unix.Removexattr(file, "user.removed"))
		}
		m.Sh(`echo y >> before; mv before f`)

		second := testmount.New(t, srv)
		wantTree(t, storedXattrs(t, second.Path("f")), want)
		wantTree(t, storedXattrs(t, second.Path("dir")), want)
	})
}

func TestXattrCallsGiveTheUsualErrors(t *testing.T) {
	t.Parallel()
	f := testmount.New(t, startEmbedded(t)).Path("f")
	writeFile(t, f, "x")
	check(t, unix.Setxattr(f, "user.set", []byte("value"), 0))

	wantErrno(t, unix.Setxattr(f, "user.set", nil, unix.XATTR_CREATE), syscall.EEXIST)
	wantErrno(t, unix.Setxattr(f, "user.unset", nil, unix.XATTR_REPLACE), syscall.ENODATA)
	wantErrno(t, unix.Removexattr(f, "user.unset"), syscall.ENODATA)
	_, err := getXattr(f, "user.unset")
	wantErrno(t, err, syscall.ENODATA)
	_, err = unix.Getxattr(f, "user.set", make([]byte, 2))
	wantErrno(t, err, syscall.ERANGE)
	size, err := unix.Getxattr(f, "user.set", nil)
	check(t, err)
	wantEqual(t, "size of the value", size, len("value"))
}

func TestGetfattrShowsLiveProperties(t *testing.T) {
	t.Parallel()
	testenv.Need(t, "getfattr")
	srv := testserver.Start(t, testserver.Embedded, testserver.Options{Quota: 1_000_000})
	srv.Put(t, "dir/page.html", "12345")
	srv.Lock(t, "dir/page.html")
	m := testmount.New(t, srv)
	etag := srv.Must(t, http.MethodHead, "dir/page.html", "").Header.Get("ETag")
	created, _ := srv.Property(t, "dir/page.html", "DAV:", "creationdate")

	for _, c := range []struct{ path, name, want string }{
		{"dir/page.html", "etag", etag},
		{"dir/page.html", "content_type", "text/html; charset=utf-8"},
		{"dir/page.html", "creation_date", created},
		{"dir/page.html", "lock_owner", testserver.OtherOwner},
		{"dir", "quota_used", "5"},
		{"dir", "quota_available", "999995"},
	} {
		wantEqual(t, c.name, strings.Trim(m.Sh(`getfattr --only-values -n "$1" "$2"`, liveXattrs+c.name, c.path), `"`), strings.Trim(c.want, `"`))
	}
	if unix.Setxattr(m.Path("dir/page.html"), liveXattrs+"etag", []byte("forged"), 0) == nil {
		t.Error("a live attribute could be set")
	}
}

func TestCopyingXattrsLeavesTheLiveOnesBehind(t *testing.T) {
	t.Parallel()
	m := testmount.New(t, startEmbedded(t))
	writeFile(t, m.Path("f"), "x")
	check(t, unix.Setxattr(m.Path("f"), "user.tag", []byte("red"), 0))
	m.Sh(`cp --preserve=xattr f copy`)
	wantTree(t, storedXattrs(t, m.Path("copy")), testserver.Tree{"user.tag": "red"})
}

func TestOtherXattrNamespacesCostNoRequest(t *testing.T) {
	t.Parallel()
	srv, recorder := startEmbedded(t).Record(t)
	srv.Put(t, "f", "x")
	f := testmount.New(t, srv, "file_refresh=600", "dir_refresh=600").Path("f")
	statFile(t, f)
	recorder.Reset()

	for _, name := range []string{"security.selinux", "security.capability", "system.posix_acl_access", "trusted.x"} {
		if _, err := getXattr(f, name); !errors.Is(err, syscall.ENOTSUP) {
			wantErrno(t, err, syscall.ENODATA)
		}
	}
	wantUnsupported(t, unix.Setxattr(f, "trusted.x", []byte("x"), 0))
	wantEqual(t, "requests", recorder.Requests().String(), "")
}
