package quirks

import (
	"fmt"
	"html"
	"net/http"
	"path"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/davfs/davfs/internal/test/testserver"
)

const (
	davRoot     = "/cloud/remote.php/dav"
	filesRoot   = davRoot + "/files/alice"
	uploadsRoot = davRoot + "/uploads/alice"
	legacyRoot  = "/cloud/remote.php/webdav"
	flowPath    = "/cloud/index.php/login/v2"
	linksRoot   = "/cloud/public.php/dav/files/"
	linkToken   = "p7ZbAEGNf4M6Tqk"

	capabilitiesPath = "/cloud/ocs/v1.php/cloud/capabilities"
	ownCloudSpace    = "http://owncloud.org/ns"

	// ChunkSize is the largest part that the stand-in asks for, and the smallest that it accepts.
	ChunkSize = 5 << 20
)

// NextcloudOptions configure the stand-in. The zero value is a plain installation, without locks.
type NextcloudOptions struct {
	Quota int64
	// FilesLock adds what the app of that name does: locks, and a new ETag for each.
	FilesLock bool
	// Legacy mounts /remote.php/webdav, which does not reveal the user's id.
	Legacy bool
	// FolderTags gives a folder a new ETag with each change below it.
	FolderTags bool
	// Login and Password are asked for if set. The user's id is alice whatever the login, as with LDAP.
	Login, Password string
	// LinkPassword protects [Nextcloud.Link].
	LinkPassword string
}

// Nextcloud is a stand-in, corrected by what Nextcloud 32 does. It has file ids, a trash,
// permissions, modification times, forbidden names, chunked uploads and that server's error bodies, tags
// and properties. Its second client is the same user, unless it sends [AsAnotherUser].
type Nextcloud struct {
	*testserver.Server

	options NextcloudOptions
	site    *site
	storage http.Handler
	granted atomic.Bool // in a sign-in

	trash      trash
	noRemovals atomic.Bool
	// userLocks has the files that are locked on the web page, and quotas the first reading of each folder's.
	userLocks, quotas sync.Map

	mu           sync.Mutex                   // guards the rest
	changesBelow map[string]int               // by folder
	uploads      map[string]map[string][]byte // parts by name, by upload
}

// StartNextcloud runs the stand-in until the test ends.
func StartNextcloud(t testing.TB, options NextcloudOptions) *Nextcloud {
	t.Helper()
	q := Named("ClaimsOwnCloud", "TakesModTimes", "SameSecondETagsAtAnySize", "PropertiesByPath")
	if options.FilesLock {
		q = Named(q.Name, "VolatileETags", "RefreshCountsFromCreation")
	}
	n := &Nextcloud{options: options, site: newSite(t, q, options.Quota), uploads: map[string]map[string][]byte{}, changesBelow: map[string]int{}}
	n.storage = n.site.front(n.site.storage())
	root := filesRoot
	if options.Legacy {
		root = legacyRoot
	}
	n.Server = testserver.Serve(t, http.HandlerFunc(n.serve), root+"/")
	n.User, n.Password = options.Login, options.Password
	n.Traits = testserver.Traits{Locks: options.FilesLock, Properties: true}
	return n
}

// FileID returns the id that shares and versions of a file hang on.
func (n *Nextcloud) FileID(name string) int { return n.site.update(filesRoot+"/"+name, nil).id }

// ShareReadOnly makes a file or folder one that the user may only read.
func (n *Nextcloud) ShareReadOnly(name string) {
	n.site.update(filesRoot+"/"+name, func(f *fileInfo) { f.readOnly = true })
}

func (n *Nextcloud) serve(w http.ResponseWriter, r *http.Request) {
	var answer *reply
	switch p := r.URL.Path; {
	case strings.HasPrefix(p, flowPath):
		answer = n.signIn(r, p[len(flowPath):])
	case strings.HasPrefix(p, linksRoot):
		answer = n.serveLink(r)
	case !strings.HasPrefix(p, "/cloud/remote.php/") && p != capabilitiesPath:
		answer = webPage(r)
	case !n.admits(r):
		answer = exception(http.StatusUnauthorized, "NotAuthenticated", "No login, or a wrong one")
		answer.header.Set("WWW-Authenticate", `Basic realm="Nextcloud", charset="UTF-8"`)
	case strings.HasPrefix(p, davRoot+"/files/") && !strings.HasPrefix(p+"/", filesRoot+"/"):
		answer = othersFolder(r)
	case p == capabilitiesPath && r.Header.Get("OCS-APIRequest") == "true" && r.FormValue("format") == "json":
		answer = &reply{status: http.StatusOK, body: fmt.Sprintf(`{"ocs":{"meta":{"status":"ok"},"data":{"version":{"string":"31.0.0"},
			"capabilities":{"dav":{"chunking":"1.0"},"files":{"forbidden_filenames":[".htaccess"],"forbidden_filename_basenames":["con"],
			"forbidden_filename_characters":["\\","/"],"forbidden_filename_extensions":[".filepart",".part"],
			"chunked_upload":{"max_size":%d,"max_parallel_count":3}}}}}}`, ChunkSize)}
	case p == davRoot+"/" && r.Method == propfind:
		answer = bareFolder(p)
	case strings.HasPrefix(p, davRoot+"/trashbin/alice/trash"):
		answer = n.trash.list(r)
	case r.Method == copyMethod && strings.HasPrefix(destination(r), uploadsRoot+"/"):
		answer = n.copyToUpload(r)
	case strings.HasPrefix(p, uploadsRoot+"/"):
		answer = n.serveUpload(r)
	case strings.HasPrefix(p, legacyRoot):
		answer = n.serveFileUnder(legacyRoot, r)
	default:
		answer = n.serveFile(r)
	}
	answer.send(w)
}

// serveFileUnder serves the user's files under another root.
func (n *Nextcloud) serveFileUnder(root string, r *http.Request) *reply {
	r.URL.Path = filesRoot + r.URL.Path[len(root):]
	for _, name := range []string{"Destination", "If"} {
		r.Header.Set(name, strings.ReplaceAll(r.Header.Get(name), root, filesRoot))
	}
	answer := n.serveFile(r)
	answer.body = strings.ReplaceAll(answer.body, "<D:href>"+filesRoot, "<D:href>"+root)
	return answer
}

var forbiddenName = regexp.MustCompile(`(?i)^\.htaccess$|^con(\.|$)|\\|\.(file)?part$`)

func (n *Nextcloud) serveFile(r *http.Request) *reply {
	written := written(r)
	switch {
	case strings.HasSuffix(r.Method, lockMethod) && !n.options.FilesLock:
		return exception(http.StatusNotImplemented, "NotImplemented", "No plugin handles "+r.Method)
	case isReading(r):
	case forbiddenName.MatchString(path.Base(written)):
		return exception(http.StatusBadRequest, "InvalidPath", "The name is not allowed")
	case n.site.update(written, nil).readOnly || n.site.update(path.Dir(path.Clean(written)), nil).readOnly:
		return exception(http.StatusForbidden, "Forbidden", "")
	}
	answer := n.store(r)
	if answer.status == http.StatusInsufficientStorage {
		return outOfSpace(written)
	}
	if answer.ok() {
		return n.complete(r, answer)
	}
	return answer
}

// complete adds Nextcloud's part to a success.
func (n *Nextcloud) complete(r *http.Request, answer *reply) *reply {
	if tag := answer.header.Get("ETag"); tag != "" {
		// A proxy in front has its way with the standard header.
		answer.header.Set("OC-ETag", tag)
		answer.header.Set("ETag", `W/"from-the-proxy"`)
	}
	if n.options.FolderTags && r.Method == propfind {
		n.showFolderTags(answer)
	} else if !isReading(r) {
		n.propagate(r)
	}
	switch r.Method {
	case http.MethodOptions:
		answer.header.Set("DAV", "1, 3, extended-mkcol, nextcloud-checksum-update")
		if n.options.FilesLock {
			answer.header.Add("DAV", "2")
		}
	case http.MethodPut:
		// The content has been stored by now.
		if header := r.Header.Get("X-OC-Mtime"); header != "" {
			if seconds, err := strconv.ParseInt(header, 10, 64); err != nil || seconds <= 24*60*60 {
				return exception(http.StatusInternalServerError, "InvalidArgument", "X-OC-MTime is out of range")
			}
		}
	}
	return answer
}

func exception(status int, class, message string) *reply {
	return &reply{status, http.Header{"Content-Type": {"application/xml; charset=utf-8"}}, `<?xml version="1.0" encoding="utf-8"?>` +
		`<d:error xmlns:d="DAV:" xmlns:s="http://sabredav.org/ns"><s:exception>Sabre\DAV\Exception\` + class + `</s:exception>` +
		`<s:message>` + html.EscapeString(message) + `</s:message></d:error>`}
}

// outOfSpace has none of the conditions of RFC 4331.
func outOfSpace(name string) *reply {
	return exception(http.StatusInsufficientStorage, "InsufficientStorage", "Insufficient space in "+strings.TrimPrefix(name, filesRoot))
}
