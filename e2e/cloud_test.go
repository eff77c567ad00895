package e2e

import (
	"net/http"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver"
	"github.com/davfs/davfs/internal/test/testserver/quirks"
)

const ownCloudSpace = "http://owncloud.org/ns"

// cloud is a server whose files have ids and which has a trash: a stand-in, or a real one given by -server.
type cloud struct {
	*testserver.Server
	nextcloud bool
}

// onClouds runs test on a new server of each such kind, or in a new folder of the one given.
func onClouds(t *testing.T, test func(*testing.T, cloud)) {
	t.Helper()
	t.Parallel()
	starts := map[string]func(*testing.T) *testserver.Server{
		"nextcloud": func(t *testing.T) *testserver.Server {
			return quirks.StartNextcloud(t, quirks.NextcloudOptions{FolderTags: true}).Server
		},
		"files_lock": func(t *testing.T) *testserver.Server {
			return quirks.StartNextcloud(t, quirks.NextcloudOptions{FolderTags: true, FilesLock: true}).Server
		},
		"opencloud": func(t *testing.T) *testserver.Server { return quirks.StartOpenCloud(t, 0) },
	}
	if *givenURL != "" {
		starts = map[string]func(*testing.T) *testserver.Server{"given": func(t *testing.T) *testserver.Server { return givenAccount().Scratch(t) }}
	}
	for name, start := range starts {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := cloud{Server: start(t)}
			if _, hasIDs := c.Property(t, "", ownCloudSpace, "id"); !hasIDs {
				t.Skip("the given server is no Nextcloud or OpenCloud")
			}
			c.nextcloud = strings.Contains(strings.Join(c.Must(t, http.MethodOptions, "", "").Header.Values("DAV"), ","), "nextcloud")
			test(t, c)
		})
	}
}

// onCloudsInEachMode is onClouds with a server of its own for each way to save.
func onCloudsInEachMode(t *testing.T, test func(t *testing.T, c cloud, mode string)) {
	t.Helper()
	inMode := func(name, mode string) {
		t.Run(name, func(t *testing.T) { onClouds(t, func(t *testing.T, c cloud) { test(t, c, mode) }) })
	}
	t.Parallel()
	inMode("default", "writeback=0")
	inMode("writeback", "writeback")
}

func (c cloud) mount(t *testing.T, options ...string) *testmount.Mount {
	t.Helper()
	return mountNextcloud(t, c.Server, options...)
}

func (c cloud) id(t *testing.T, path string) string {
	t.Helper()
	id, _ := c.Property(t, path, ownCloudSpace, "id")
	if id == "" {
		t.Fatalf("%s has no id", path)
	}
	return id
}

var originalLocation = regexp.MustCompile(`trashbin-original-location[^>/]*(?:"[^"]*")?>([^<]+)<`)

// trash returns where the items in the trash were, sorted and joined by spaces.
func (c cloud) trash(t *testing.T) string {
	t.Helper()
	dav, rest, _ := strings.Cut(c.URL, "/files/")
	user, folder, _ := strings.Cut(rest, "/")
	bin, space := dav+"/trash-bin/"+user, ownCloudSpace
	if c.nextcloud {
		bin, space = dav+"/trashbin/"+user+"/trash", "http://nextcloud.org/ns"
	}
	listing := testserver.Account{URL: bin, User: c.User, Password: c.Password, CAFile: c.CAFile}.Enter(t).
		Must(t, "PROPFIND", "", `<propfind xmlns="DAV:"><prop><trashbin-original-location xmlns="`+space+`"/></prop></propfind>`, "Depth: 1")
	var paths []string
	for _, found := range originalLocation.FindAllStringSubmatch(listing.Body, -1) {
		if path, ours := strings.CutPrefix(found[1], folder); ours && path != ".cafe\u0301" { // which Scratch has tried the server on
			paths = append(paths, path)
		}
	}
	slices.Sort(paths)
	return strings.Join(paths, " ")
}
