package quirks

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/davfs/davfs/internal/test/testserver"
)

const (
	spaceID    = "storage$space"
	spaceTrash = davRoot + "/spaces/trash-bin/" + spaceID
)

var (
	idValue        = regexp.MustCompile(`<id xmlns="` + ownCloudSpace + `">([^<]+)</id>`)
	availableValue = valuePattern("quota-available-bytes")
)

// openCloud is [Reva] with what a real OpenCloud was seen to do besides.
type openCloud struct {
	site    *site
	storage http.Handler
	quota   int64
	trash   trash
}

// StartOpenCloud runs a stand-in until the test ends. A quota of 0 is none.
func StartOpenCloud(t testing.TB, quota int64) *testserver.Server {
	t.Helper()
	o := &openCloud{site: newSite(t, Reva(), quota), quota: quota}
	o.storage = o.site.front(o.site.storage())
	srv := testserver.Serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { o.serve(r).send(w) }), filesRoot+"/")
	srv.Traits = testserver.Traits{Locks: true, Properties: true}
	return srv
}

func (o *openCloud) serve(r *http.Request) *reply {
	switch p := r.URL.Path; {
	case p == capabilitiesPath:
		return &reply{status: http.StatusOK, body: `{"ocs":{"data":{"version":{"string":"0.1.0","product":"OpenCloud","productversion":"0.1.0"},
			"capabilities":{"dav":{"chunking":"","trashbin":"1.0"},"files":{"blacklisted_files":[]}}}}}`}
	case p == "/cloud/graph/v1.0/drives/"+spaceID:
		return &reply{status: http.StatusOK, body: fmt.Sprintf(`{"quota":{"total":%d,"used":%d,"remaining":%d}}`, o.quota, o.site.used(), o.quota-o.site.used())}
	case strings.HasPrefix(p, davRoot+"/trash-bin/alice"):
		return o.trash.list(r)
	case strings.HasPrefix(p, spaceTrash) && r.Method == http.MethodDelete:
		// Without an item, it empties the trash.
		item := strings.Trim(p[len(spaceTrash):], "/")
		if o.trash.purge(func(each trashed) bool { return item == "" || item == idOf(fileInfo{id: each.id}) }) {
			return &reply{status: http.StatusNoContent}
		}
		return &reply{status: http.StatusNotFound}
	}
	return o.serveFile(r)
}

func (o *openCloud) serveFile(r *http.Request) *reply {
	switch r.Method {
	case lockMethod:
		r.Header.Set("Depth", "0")
	case proppatch:
		setBody(r, setModTime.ReplaceAllString(peek(r), `<ignored xmlns="urn:stand-in"/>`))
	case http.MethodPut:
		if r.ContentLength == 0 {
			r.Header.Del("Lock-Token")
		}
	case copyMethod:
		// A file is copied over another by a save, with no token.
		if content, err := os.ReadFile(o.site.local(r.URL.Path)); err == nil && o.site.isFile(destination(r)) && r.Header.Get("Overwrite") != "F" {
			return ask(o.storage, httptest.NewRequest(http.MethodPut, escapePath(destination(r)), strings.NewReader(string(content))))
		}
	}
	answer := o.trash.serve(o.site, r, func() *reply { return ask(o.storage, r) })
	if r.Method == propfind {
		answer.body = editValues(answer.body, idValue, func(id string) string { return spaceID + "!" + id })
		answer.body = editValues(answer.body, availableValue, func(string) string { return fmt.Sprint(o.quota) })
	}
	return answer
}
