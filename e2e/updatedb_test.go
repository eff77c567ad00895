package e2e

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testserver/proxy"
)

// plocatePackage is where .ci/run leaves Debian's plocate, which the machine itself should not run.
const plocatePackage = "/var/cache/davfs-tests/plocate_*.deb"

func TestDoctorsAdviceKeepsUpdatedbOutOfAMount(t *testing.T) {
	t.Parallel()
	found, _ := filepath.Glob(plocatePackage)
	if len(found) == 0 {
		testenv.Check(t, fmt.Errorf("%s is %w", plocatePackage, testenv.ErrUnavailable))
	}
	srv := startEmbedded(t)
	srv.Put(t, "deep/f", "")
	front, faulty := frontWithFaults(t, srv)
	s := newSandbox(t, front)
	// The sandbox's /mnt is a tmpfs, which would be left out as a whole.
	s.sh("root", `dpkg-deb -x "$1" plocate; sed 's/ tmpfs / /' plocate/etc/updatedb.conf > /etc/updatedb.conf`, found[0])
	s.mountFor("dav", "noprefetch")
	crawls := func() bool {
		faulty.Reset()
		s.sh("root", "rm -f db; plocate/usr/sbin/updatedb.plocate -l no -U /mnt -o db")
		return strings.Contains(fmt.Sprint(faulty.Requests(proxy.Any)), "deep")
	}
	wantMentions(t, s.sh("root", "davfs doctor /mnt/dav"), "add fuse.davfs to PRUNEFS")
	wantEqual(t, "it crawls at first", crawls(), true)
	s.sh("root", `sed -i 's/^PRUNEFS *= *"/&fuse.davfs /' /etc/updatedb.conf`)
	wantEqual(t, "it crawls afterwards", crawls(), false)
	wantEqual(t, "doctor still warns", strings.Contains(s.sh("root", "davfs doctor /mnt/dav"), "updatedb"), false)
	s.sh("root", "umount /mnt/dav")
}
