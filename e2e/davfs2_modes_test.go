package e2e

import (
	"testing"

	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testmount"
)

// sandboxLeftByDavfs2 has had a team's share mounted by davfs2, and now has davfs.
func sandboxLeftByDavfs2(t *testing.T) *sandbox {
	t.Helper()
	if testing.Short() {
		t.Skip("it installs davfs2, whose unmount takes seconds")
	}
	s := sandboxWithDavfs2(t, startEmbedded(t))
	s.sh("root", `printf 'delay_upload 0\nask_auth 0\n' > /etc/davfs2/davfs2.conf; : > /etc/davfs2/secrets
		mount -t davfs "$URL" /mnt/dav -o `+teamLine)
	s.sh("ada", `cd /mnt/dav; umask 022; mkdir -m 700 'café & <closed>'; echo secret > 'café & <closed>/f'
		mkdir open; echo plain > open/plain; echo secret > open/private; chmod 600 open/private; echo team > open/team; chgrp team open/team; chmod 640 open/team`)
	s.sh("root", `umount /mnt/dav; ln -sf "$1" /usr/local/bin/davfs`, testmount.Binary(t))
	return s
}

const mountAfterDavfs2 = `davfs mount "$URL" /mnt/dav -o allow_other,` + teamLine

func TestTakingOverFromDavfs2KeepsItsModesAndOwners(t *testing.T) {
	t.Parallel()
	s := sandboxLeftByDavfs2(t)
	wantEqual(t, "the first mount", s.try("root", mountAfterDavfs2), testenv.Result{})
	const names = "dav/caf* dav/open dav/open/plain dav/open/private dav/open/team"
	wantEqual(t, "owners", s.owners(names), "ada:ada 700\nada:ada 755\nada:ada 644\nada:ada 600\nada:team 640")
	s.wantRefused("bob", "ls /mnt/dav/caf*", "cat /mnt/dav/open/private", "echo 1 > /mnt/dav/open/plain")
	s.wantRefused("eve", "cat /mnt/dav/open/team")

	s.sh("ada", "cd /mnt/dav; mv caf* café; echo more >> open/private; sed -i s/team/us/ open/team; chmod 664 open/plain")
	s.sh("root", "davfs umount /mnt/dav; "+mountAfterDavfs2)
	const later = "ada:ada 700\nada:ada 755\nada:ada 664\nada:ada 600\nada:team 640"
	wantEqual(t, "after changes and a remount", s.owners(names), later)
	s.sh("root", "davfs umount /mnt/dav; rm -r /var/cache/davfs2; "+mountAfterDavfs2)
	wantEqual(t, "without davfs2's cache", s.owners(names), later)
	s.sh("root", "davfs umount /mnt/dav")
}

func TestWhatDavfs2LeftUnreadableStaysClosed(t *testing.T) {
	t.Parallel()
	s := sandboxLeftByDavfs2(t)
	s.sh("root", "cp -a /var/cache/davfs2 /var/cache/intact")
	for _, damage := range []string{"rm index", "truncate -s 700 index", ": > index", "sed -i 's/>40700</>x</' index", "touch -d '1 day ago' index"} {
		s.sh("root", "rm -rf /var/lib/davfs /var/cache/davfs2; cp -a /var/cache/intact /var/cache/davfs2; cd /var/cache/davfs2/*/; "+damage)
		for range 2 {
			wantOneLine(t, s.try("root", mountAfterDavfs2), 0, "warning", "closed to other users", "chmod 775 /mnt/dav")
			s.wantRefused("bob", "ls /mnt/dav", "cat /mnt/dav/open/private")
			s.sh("root", "davfs umount /mnt/dav")
		}
	}
	s.sh("root", "touch /var/cache/davfs2/*/index")
	wantEqual(t, "once it can be read", s.try("root", mountAfterDavfs2), testenv.Result{})
	wantEqual(t, "modes", s.owners("dav dav/open/private"), "root:team 775\nada:ada 600")
	s.sh("root", "davfs umount /mnt/dav; rm -r /var/lib/davfs /var/cache/davfs2/*/index")
	s.sh("root", mountAfterDavfs2+"; chmod 775 /mnt/dav; davfs umount /mnt/dav")
	wantEqual(t, "once opened", s.try("root", mountAfterDavfs2), testenv.Result{})
	wantEqual(t, "bob reads", s.sh("bob", "cat /mnt/dav/open/plain"), "plain")
	s.sh("root", "davfs umount /mnt/dav")
}
