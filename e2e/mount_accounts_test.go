package e2e

import (
	"fmt"
	"path/filepath"
	"testing"

	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testserver"
)

// networkAccounts adds the user grace and the groups grace and staffers through nss-systemd, so not to /etc/passwd.
const networkAccounts = `
	printf 'passwd: files systemd\ngroup: files systemd\n' > /etc/nsswitch.conf
	mkdir /run/userdb; cd /run/userdb
	echo '{"userName":"grace","uid":42001,"gid":42001,"homeDirectory":"/mnt/grace"}' > grace.user
	echo '{"groupName":"grace","gid":42001}' > grace.group
	echo '{"groupName":"staffers","gid":42100}' > staffers.group
	ln -s grace.user 42001.user; ln -s grace.group 42001.group; ln -s staffers.group 42100.group
	install -d -o grace -g grace /mnt/grace /mnt/grace/dav
	! grep -e ^grace: -e ^staffers: /etc/passwd /etc/group`

func TestMountKnowsAccountsOfTheNameService(t *testing.T) {
	t.Parallel()
	if found, _ := filepath.Glob("/usr/lib/*/libnss_systemd.so.2"); len(found) == 0 {
		testenv.Check(t, fmt.Errorf("libnss-systemd: %w", testenv.ErrUnavailable))
	}
	s := newSandbox(t, testserver.Start(t, testserver.Embedded, testserver.Options{}))
	s.sh("root", networkAccounts)

	// mount(8) would turn the names into numbers itself.
	s.sh("root", `env -i /sbin/mount.davfs "$URL" /mnt/dav -o uid=grace,gid=staffers,log_file=~grace/log`)
	wantEqual(t, "owner", s.sh("root", "stat -c %u:%g /mnt/dav; umount /mnt/dav; ls /mnt/grace/log"), "42001:42100\n/mnt/grace/log")
	wantOneLine(t, s.try("root", `davfs mount "$URL" /mnt/dav -o gid=stafers`), 1, "no such group", `"stafers"`)

	s.sh("root", `echo "$URL /mnt/grace/dav davfs user,noauto 0 0" > /etc/fstab`)
	wantEqual(t, "her mount without HOME", s.try("grace", `env -i /bin/mount /mnt/grace/dav`), testenv.Result{})
	wantMentions(t, s.sh("grace", `ls -d .local/state/davfs/*/state; touch dav/f; davfs lock dav/f -- davfs locks dav/f; umount dav`), "grace@")
	s.wantNothingLeft()
}
