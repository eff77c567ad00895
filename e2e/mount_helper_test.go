package e2e

import (
	"net/http"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testserver"
)

func loginKinds() []testserver.Kind {
	return []testserver.Kind{testserver.ApacheDigest, testserver.ApacheTLS}
}

// davfs2Files writes a set-up as davfs2 has it, into the folder $1.
const davfs2Files = `
	mkdir -p "$1/certs"
	printf '# logins\r\n%s\t%s\t"%s"\r\n' "$URL" "$LOGIN" "$PASSWORD" > "$1/secrets"
	chmod 600 "$1/secrets"
	printf 'delay_upload 10\nif_match_bug 1\ncache_size 50\n' > "$1/davfs2.conf"
	if [ -n "$CA" ]; then cp "$CA" "$1/certs/ca.pem"; echo 'trust_ca_cert ca.pem' >> "$1/davfs2.conf"; fi
`

func TestMountHelperAsRoot(t *testing.T) {
	onServers(t, loginKinds(), func(t *testing.T, srv *testserver.Server) {
		srv.Put(t, "theirs", "for ada")
		s := newSandbox(t, srv)
		s.sh("root", davfs2Files, "/etc/davfs2")
		s.sh("root", `mount -t davfs "$URL" /mnt/dav -o uid=ada,gid=ada,file_mode=640,dir_mode=755,suid,dev,debug`)
		wantEqual(t, "mount table", s.sh("root", "findmnt -rn -o SOURCE,FSTYPE /mnt/dav"), srv.URL+" fuse.davfs")
		wantMentions(t, s.sh("root", "findmnt -rn -o OPTIONS /mnt/dav; df /mnt/dav"), "nosuid", "nodev", "allow_other", srv.URL)

		s.sh("ada", "echo mine > /mnt/dav/f; head -c 3M /dev/zero > /mnt/dav/large")
		wantStored(t, srv, "f", "mine\n")
		wantStored(t, srv, "large", strings.Repeat("\x00", 3*mib))
		wantEqual(t, "ada reads", s.sh("ada", "cat /mnt/dav/theirs"), "for ada")
		wantMentions(t, s.sh("bob", "ls /mnt/dav"), "large")
		for _, forbidden := range []string{"cat /mnt/dav/theirs", "echo x > /mnt/dav/new", "rm -f /mnt/dav/f"} {
			wantMentions(t, s.try("bob", forbidden).Stderr, "Permission denied")
		}

		visible := s.sh("root", `pid=$(pgrep -f '^davfs daemon'); cat /proc/$pid/cmdline /proc/mounts /run/mount/utab; davfs status --json`)
		s.sh("root", "umount /mnt/dav; ls -d /var/lib/davfs/*/state /var/cache/davfs/*/cache")
		s.wantNothingLeft()
		wantMentions(t, s.syslog.String(), "<30>", "msg=mounted", "mount=/mnt/dav")
		wantEqual(t, "the password shows", strings.Contains(visible+s.syslog.String(), srv.Password), false)
	})
}

func TestMountHelperAsOrdinaryUser(t *testing.T) {
	onServers(t, loginKinds(), func(t *testing.T, srv *testserver.Server) {
		s := newSandbox(t, srv)
		srv.Mkdir(t, "my files")
		s.sh("root", `printf '%s\n' "${URL}my\040files /mnt/ada/my\040dav davfs user,rw,noauto,_netdev,nofail,x-systemd.automount 0 0" > /etc/fstab`)
		s.sh("ada", `URL="${URL}my%20files"`+davfs2Files, "/mnt/ada/.davfs2")
		s.sh("ada", `mkdir "my dav"; mount "/mnt/ada/my dav"; echo hello > "my dav/f"`)
		wantStored(t, srv, "my files/f", "hello\n")
		wantMentions(t, s.sh("ada", `findmnt -n -o SOURCE,OPTIONS "/mnt/ada/my dav"`), srv.URL+"my files ", "noexec", "nosuid", "user_id=41001")
		wantMentions(t, s.try("bob", `ls "/mnt/ada/my dav"`).Stderr, "Permission denied")
		wantEqual(t, "bob unmounts", s.try("bob", `davfs umount "/mnt/ada/my dav"`).Code, 1)
		s.sh("ada", `umount "/mnt/ada/my dav"; ls -d .local/state/davfs/*/state .cache/davfs/*/cache`)
		s.wantNothingLeft()
	})
}

// slowUploads makes an unmount that does not wait return before the server has the file.
func slowUploads(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodPut {
			time.Sleep(300 * time.Millisecond)
		}
		next.ServeHTTP(w, r)
	})
}

func TestMountHelperUmountWaits(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t).Behind(t, slowUploads)
	s := newSandbox(t, srv)
	s.sh("ada", "mkdir dav")
	for name, way := range map[string]struct{ user, mount string }{
		"helper":  {"root", `mount -t davfs "$URL" /mnt/ada/dav -o writeback`},
		"subtype": {"root", `mount -t fuse.davfs "$URL" /mnt/ada/dav -o writeback`},
		"command": {"root", `davfs mount "$URL" /mnt/ada/dav -o writeback`},
		"user":    {"ada", `davfs mount "$URL" /mnt/ada/dav -o writeback`},
	} {
		s.sh(way.user, way.mount+`; echo late > "/mnt/ada/dav/$1"; umount /mnt/ada/dav`, name)
		wantStored(t, srv, name, "late\n")
		s.wantNothingLeft()
	}
}

func TestMountHelperUmountByRootLeavesAnotherUsersStatePathAlone(t *testing.T) {
	t.Parallel()
	s := newSandbox(t, startEmbedded(t))
	s.sh("root", "mkdir -m 755 /mnt/roots")
	s.sh("ada", `mkdir dav; davfs mount "$URL" dav; cd .local/state/davfs/*/; mv state moved; ln -s /mnt/roots state`)
	s.sh("root", "umount /mnt/ada/dav")
	s.wantNothingLeft()
	wantEqual(t, "root's folder", s.sh("root", "find /mnt/roots -printf '%p %m\\n'"), "/mnt/roots 755")
}

func TestMountHelperFlagsAndExitCodes(t *testing.T) {
	t.Parallel()
	srv := testserver.Start(t, testserver.ApacheTLS, testserver.Options{})
	s := newSandbox(t, srv)
	const mount = `mount -t davfs "$URL" /mnt/dav `
	wantOneLine(t, s.try("root", mount), 32, "certificate", "trust_ca_cert")
	wantOneLine(t, s.try("root", `printf 'x\nwrong\n' | `+mount+`-o trust_ca_cert="$CA"`), 32, "rejected the password")
	wantOneLine(t, s.try("root", mount+"-o cache_size=lots"), 1, "cache_size")
	wantOneLine(t, s.try("root", `mount.davfs "$URL"`), 1, "usage")
	wantOneLine(t, s.try("root", "umount.davfs /mnt/dav"), 32, "not a davfs mount")
	wantOneLine(t, s.try("root", mount+"-f -o mode=755"), 0, "warning", "unknown option")
	wantEqual(t, "with -s", s.try("root", mount+"-fsn -o mode=755"), testenv.Result{})
	wantMentions(t, s.sh("root", "mount.davfs -V"), "davfs ")
	s.wantNothingLeft()

	wantMentions(t, s.sh("root", `printf '%s\n' "$LOGIN" "$PASSWORD" | `+mount+`-v -r -o trust_ca_cert="$CA"`), "mounted on /mnt/dav")
	wantMentions(t, s.try("root", "touch /mnt/dav/f").Stderr, "Read-only")
	wantOneLine(t, s.try("root", "cd /mnt/dav; umount /mnt/dav"), 32, "in use")
	s.sh("root", "umount -v /mnt/dav")
	s.wantNothingLeft()
}

func TestMountHelperConnectsLater(t *testing.T) {
	t.Parallel()
	var up atomic.Bool
	srv := startEmbedded(t).Behind(t, func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if !up.Load() {
				panic(http.ErrAbortHandler)
			}
			next.ServeHTTP(w, r)
		})
	})
	srv.Put(t, "f", "here")
	s := newSandbox(t, srv)
	address, err := url.Parse(srv.URL)
	check(t, err)
	s.sh("root", `echo "$1 /mnt/dav davfs _netdev 0 0" > /etc/fstab`, "dav://"+address.Host)
	wantOneLine(t, s.try("root", "mount -a"), 0, "warning", "connect later")
	wantEqual(t, "a second mount -a", s.try("root", "mount -a"), testenv.Result{})
	up.Store(true)
	testenv.Eventually(t, "the mount connects", func() bool { return s.try("root", "cat /mnt/dav/f").Stdout == "here" })
	s.sh("root", "umount /mnt/dav")
	s.wantNothingLeft()
}

func TestMountOnAMachineThatLacksSomething(t *testing.T) {
	t.Parallel()
	s := newSandbox(t, startEmbedded(t))
	const mount = `mkdir -p dav; davfs mount "$URL" dav`
	wantOneLine(t, s.try("ada", `davfs mount "$URL" /mnt/dav`), 1, "may not write", "chown")
	wantOneLine(t, s.try("ada", mount+" -o allow_other"), 1, "user_allow_other")
	wantOneLine(t, s.try("root", `setpriv --bounding-set -sys_admin davfs mount "$URL" /mnt/dav`), 1, "cannot mount", "SYS_ADMIN")
	s.sh("root", "rm -f /usr/bin/fusermount* /bin/fusermount*")
	wantOneLine(t, s.try("ada", mount), 1, "fusermount3", "fuse3")
	s.sh("root", mount+"; davfs umount dav; chmod 600 /dev/fuse")
	wantOneLine(t, s.try("ada", mount), 1, "permission", "/dev/fuse")
	s.sh("root", "rm /dev/fuse")
	wantOneLine(t, s.try("root", mount), 1, "/dev/fuse", "modprobe")
	s.wantNothingLeft()
}

func TestMountDaemonDetaches(t *testing.T) {
	t.Parallel()
	srv := testserver.Start(t, testserver.ApacheDigest, testserver.Options{})
	s := newSandbox(t, srv)
	const mount = `env -u PASSWORD DAVFS_PASSWORD="$PASSWORD" davfs mount "$URL" dav -o "username=$LOGIN"`
	// flock fails if the daemon has kept the caller's descriptor.
	s.sh("ada", "mkdir dav; flock lock "+mount+"; flock -n lock true")
	seen := s.sh("ada", `pid=$(pgrep -f '^davfs daemon'); cat /proc/$pid/cmdline /proc/$pid/environ`)
	wantEqual(t, "ps shows the password", strings.Contains(seen, srv.Password), false)

	s.kills++
	s.sh("ada", `echo one > dav/f; kill -9 $(pgrep -f '^davfs daemon'); while stat -f dav; do sleep 0.05; done`)
	wantEqual(t, "after kill -9", s.sh("ada", mount+"; cat dav/f; findmnt -rn -t fuse.davfs -o TARGET"), "one\n/mnt/ada/dav")
	s.sh("ada", "davfs umount dav")
	s.wantNothingLeft()
	// The socket is root's, so ada's daemon has no syslog.
	wantMentions(t, s.sh("ada", "cat .local/state/davfs/*/log"), "msg=unmounted")
}

func TestMountWarnsOfWhatDavfs2LeftUnsent(t *testing.T) {
	t.Parallel()
	s := newSandbox(t, startEmbedded(t))
	const cache = "/var/cache/davfs2/127.0.0.1+mnt-dav+root"
	s.sh("root", `mkdir -p "$1"; echo '<d:root xmlns:d="http://dav.sf.net/"><d:reg><d:name>f</d:name><d:dirty>1</d:dirty>
		<d:mode>100644</d:mode><d:uid>0</d:uid><d:gid>0</d:gid></d:reg></d:root>' > "$1/index"`, cache)
	wantOneLine(t, s.try("root", `mount -t davfs "$URL" /mnt/dav && umount /mnt/dav`), 0, "never uploaded", cache)
}
