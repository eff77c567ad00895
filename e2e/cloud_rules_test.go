package e2e

import (
	"net/http"
	"path"
	"strings"
	"testing"

	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testserver"
	"github.com/davfs/davfs/internal/test/testserver/quirks"
)

func TestCloudEverydayWork(t *testing.T) {
	testenv.Slow(t)
	onCloudsInEachMode(t, func(t *testing.T, c cloud, mode string) {
		everydayOn(t, c.mount(t, mode), everydayStep{"LargeFileArrives", largeFileArrives})
	})
}

func TestCloudFileIsEmptiedAndDated(t *testing.T) {
	onCloudsInEachMode(t, func(t *testing.T, c cloud, mode string) {
		before := testserver.Tree{"emptied": "old", "again": "old", "dated": "old"}
		for name, content := range before {
			c.Put(t, name, content)
		}
		m := c.mount(t, mode)
		m.Sh(`: > emptied; truncate -s 0 again; touch -d @1000000000 dated
			echo x > "$HOME/copied"; touch -d @1100000000 "$HOME/copied"; cp -p "$HOME/copied" .; davfs sync .`)
		m.Unmount()
		wantTree(t, c.Tree(t), testserver.Tree{"emptied": "", "again": "", "dated": "old", "copied": "x\n"})
		wantEqual(t, "times on another machine", c.mount(t).Sh(`stat -c %Y dated copied`), "1000000000\n1100000000\n")
	})
}

func TestCloudCopyOnTheServerKeepsModesAndLinks(t *testing.T) {
	onClouds(t, func(t *testing.T, c cloud) {
		c.mount(t).Sh(`mkdir -p a/b; echo x > a/b/run; chmod 750 a/b/run; chmod 700 a/b; ln -s b/run a/link
			davfs cp -r a copy; davfs cp a/b/run single`)
		wantEqual(t, "the copies", c.mount(t).Sh(`stat -c %a copy/b copy/b/run single; readlink copy/link`), "700\n750\n750\nb/run\n")
	})
}

func TestCloudFolderLockProtectsOrIsRefused(t *testing.T) {
	onClouds(t, func(t *testing.T, c cloud) {
		c.Put(t, "folder/f", "old")
		m := c.mount(t)
		result := m.Try(`davfs lock folder`)
		wantTree(t, c.Tree(t), testserver.Tree{"folder/": "", "folder/f": "old"})
		wantEqual(t, "in the trash", c.trash(t), "")
		protected := c.Do(t, http.MethodPut, "folder/f", "theirs").Status == http.StatusLocked
		wantEqual(t, "davfs lock succeeds, with "+result.Stderr, result.Code == 0, protected)
		if c.Traits.Locks {
			m.Sh(`davfs lock folder/f`)
			wantEqual(t, "a file's lock protects", c.Do(t, http.MethodPut, "folder/f", "theirs").OK(), false)
		}
	})
}

func TestCloudFileThatTheUserLockedOnTheWebPageIsSaved(t *testing.T) {
	onCloudsInEachMode(t, func(t *testing.T, c cloud, mode string) {
		if !c.nextcloud || !c.Traits.Locks {
			t.Skip("this is about files_lock")
		}
		c.Put(t, "doc", "old\n")
		c.Must(t, "LOCK", "doc", "", "X-User-Lock: 1")
		m := c.mount(t, mode).Allow("web page")
		m.Sh(`echo new >> doc; davfs sync .; echo newer >> doc; davfs sync .`)
		wantStored(t, c.Server, "doc", "old\nnew\nnewer\n")
		m.Unmount()
		if !strings.Contains(m.Log(), "web page") {
			t.Errorf("the log does not say why there was no lock: %s", m.Log())
		}
		c.Must(t, "UNLOCK", "doc", "", "X-User-Lock: 1") // the user's own lock is still there
	})
}

func TestCloudDfFollowsWhatIsStored(t *testing.T) {
	t.Parallel()
	for name, srv := range map[string]*testserver.Server{
		"nextcloud": quirks.StartNextcloud(t, quirks.NextcloudOptions{Quota: 4 * mib}).Server,
		"opencloud": quirks.StartOpenCloud(t, 4*mib),
	} {
		const df = `df -B 1M --output=size,used,avail . | tail -1 | tr -s ' '`
		wantEqual(t, name, mountNextcloud(t, srv).Sh(df), " 4 0 4\n")
		srv.Put(t, "f", noise(3*mib, 1))
		wantEqual(t, name, mountNextcloud(t, srv).Sh(df), " 4 3 1\n")
	}
}

func TestCloudShareWithoutTheRightToDeleteGetsNoTemporaryFile(t *testing.T) {
	t.Parallel()
	testenv.Need(t, "vim")
	cloud := quirks.StartNextcloud(t, quirks.NextcloudOptions{})
	cloud.Put(t, "doc", "old\n")
	cloud.ForbidRemovals()
	m := mountNextcloud(t, cloud.Server).Allow("right to delete")
	if result := m.Try(`sed -i s/old/new/ doc`); !strings.Contains(result.Stderr, "Permission denied") {
		t.Errorf("sed: %s", result)
	}
	m.Sh(`vim -N -es -i NONE -u NONE -c "set backupskip= writebackup backupdir=.,$HOME" -c "\$put ='more'" -c wq doc
		echo x > "$HOME/private"; chmod 600 "$HOME/private"; cp "$HOME/private" .`)
	wantTree(t, cloud.Tree(t), testserver.Tree{"doc": "old\nmore\n", "private": "x\n"})
}

func TestCloudPinIsKeptCurrentByOneListingFromTheStart(t *testing.T) {
	onClouds(t, func(t *testing.T, c cloud) {
		if c.Kind != testserver.Given && !c.nextcloud {
			t.Skip("this stand-in has no ETags for folders")
		}
		for _, name := range []string{"top/a/f", "top/b/f", "top/c/f", "top/c/d/f"} {
			c.Mkdir(t, path.Dir(name))
			c.Must(t, http.MethodPut, name, name, "X-OC-Mtime: 1000000000") // a new version would be read twice
		}
		before := c.Tree(t)
		front, requests := c.Record(t)
		m := mountNextcloud(t, front, "dir_refresh=1")
		m.Sh(`davfs pin top`)
		requests.Reset()
		testenv.Eventually(t, "three rounds have passed", func() bool { return len(requests.Requests().Path("top")) >= 3 })
		if all := requests.Requests(); len(all.Path("top/a"))+len(all.Path("top/b"))+len(all.Path("top/c")) > 2 {
			t.Errorf("unchanged folders are listed:%s", all)
		}
		wantTree(t, c.Tree(t), before)
		wantEqual(t, "in the trash", c.trash(t), "")

		c.Put(t, "top/c/d/f", "changed")
		testenv.Eventually(t, "the pin fetches the change", func() bool { return len(requests.Requests().Method(http.MethodGet).Path("top/c/d/f")) > 0 })

		c.Must(t, "MOVE", "top/a/", "", "Destination: "+c.Client.URL("top/renamed/"))
		testenv.Eventually(t, "the pin lists the renamed folder", func() bool { return len(requests.Requests().Path("top/renamed")) > 0 })
		m.Sh(`davfs pin top`)
		wantContent(t, m.Path("top/renamed/f"), "top/a/f")
		if fetched := requests.Requests().Method(http.MethodGet).Path("top/renamed/f"); len(fetched) > 0 {
			t.Errorf("what was only renamed is fetched again:%s", fetched)
		}
	})
}
