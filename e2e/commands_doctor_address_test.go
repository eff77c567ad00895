package e2e

import (
	"strings"
	"testing"

	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver"
	"github.com/davfs/davfs/internal/test/testserver/quirks"
)

func TestCommandDoctorTakesAMountPoint(t *testing.T) {
	t.Parallel()
	srv := testserver.Start(t, testserver.ApacheTLS, testserver.Options{})
	s := newSandbox(t, srv)
	s.sh("root", `
		printf '%s\n' '# shares' "$URL /mnt/my\\040dav davfs noauto,trust_ca_cert=$CA 0 0" > /etc/fstab
		umask 77; echo "\"/mnt/my dav\" $LOGIN \"$PASSWORD\"" > /etc/davfs2/secrets`)
	wantOutput(t, s.try("root", `davfs doctor "/mnt/my dav"`), 1, "line 2 of /etc/fstab", "does not exist; create it")
	wantOutput(t, s.try("root", `cd /mnt; mkdir "my dav"; davfs doctor "my dav/"`), 0, "Basic, as "+srv.User, "can be mounted")
	wantOutput(t, s.try("root", `davfs doctor "/mnt/my dav" -o username=eve`), 1, "its line 1 is for another user name")
	wantOutput(t, s.try("ada", `davfs doctor "/mnt/my dav"`), 1, "only root may mount", "/etc/davfs2/secrets is read only for root")
	wantOneLine(t, s.try("root", `davfs doctor /mnt/dav`), 1, "not a davfs mount point", "/etc/fstab")

	s.sh("ada", `mkdir dav; cp "$CA" ca.pem; echo "$PASSWORD" > password
		davfs mount "$URL" dav -o "trust_ca_cert=ca.pem,username=$LOGIN,password_command=id -un >> /mnt/ada/ran; cat /mnt/ada/password"`)
	wantOutput(t, s.try("ada", `cd /; davfs doctor ~/dav`), 0, "running mount", "Basic, as "+srv.User)
	wantOutput(t, s.try("root", `davfs doctor /mnt/ada/dav`), 1, "mounted by another user")
	wantEqual(t, "who ran her command", s.sh("ada", "davfs umount dav; sort -u ran"), "ada")
}

func TestCommandDoctorAsksNextcloudForTheUsersFolder(t *testing.T) {
	t.Parallel()
	srv := quirks.StartNextcloud(t, quirks.NextcloudOptions{Login: "a.liddell@example.com", Password: "hunter2"}).Server
	origin, _, _ := strings.Cut(srv.URL, "/cloud/")
	for _, tc := range []struct {
		given, below string
		code         int
	}{
		{"/cloud", "", 1},
		{"/cloud/index.php/apps/files/", "", 1},
		{"/cloud/remote.php/dav/files/" + srv.User + "/Photos", "Photos/", 1},
		{"/cloud/remote.php/dav", "", 0},
		{"/cloud/remote.php/dav/files/bob", "", 0},
	} {
		wantOutput(t, examine(t, srv.At(origin+tc.given)), tc.code, `"suggested_url":"`+srv.URL+tc.below+`"`)
	}
	right := examine(t, srv)
	wantFindings(t, right, 0, "webdav=ok")
	wantEqual(t, "another address is suggested", strings.Contains(right.Stdout, "suggested_url"), false)

	m := testmount.Prepare(t, &testserver.Server{})
	wantOutput(t, m.Try(`printf '%s\n' "$2" hunter2 | davfs doctor "$1"`, origin+"/cloud", srv.User), 1, srv.URL+"\n")
	wantOutput(t, m.Try(`printf '%s\n' "$2" wrong | davfs doctor "$1"`, origin+"/cloud", srv.User), 1, "came from standard input", "did not tell your user id")
}

func TestCommandDoctorAsksCyrusForTheUsersFolder(t *testing.T) {
	t.Parallel()
	srv := testserver.Start(t, testserver.Cyrus, testserver.Options{})
	origin, _, _ := strings.Cut(srv.URL, "/dav/")
	wantOutput(t, examine(t, srv.At(origin)), 0, `"suggested_url":"`+srv.URL+`"`)
}
