package quirks

import (
	"fmt"
	"html"
	"io"
	"net/http"
	"path"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/davfs/davfs/internal/cli/davserver"
	"github.com/davfs/davfs/internal/test/testserver"
)

const (
	davRoot     = "/cloud/remote.php/dav"
	filesRoot   = davRoot + "/files/alice"
	uploadsRoot = davRoot + "/uploads/alice"
	legacyRoot  = "/cloud/remote.php/webdav"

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
}

// Nextcloud is a stand-in, written from Nextcloud's developer manual and source. It has file ids,
// permissions, modification times, forbidden names, chunked uploads and that server's error bodies.
type Nextcloud struct {
	*testserver.Server

	options NextcloudOptions
	storage http.Handler

	mu      sync.Mutex           // guards the rest
	files   map[string]*fileInfo // by URL path under filesRoot
	lastID  int
	uploads map[string]map[string][]byte // parts by name, by upload
}

type fileInfo struct {
	id       int
	modTime  time.Time // zero if it is the stored file's
	readOnly bool
}

// StartNextcloud runs the stand-in until the test ends.
func StartNextcloud(t testing.TB, options NextcloudOptions) *Nextcloud {
	t.Helper()
	n := &Nextcloud{options: options, files: map[string]*fileInfo{}, uploads: map[string]map[string][]byte{}}
	n.storage = davserver.New(davserver.Options{Dir: t.TempDir(), Prefix: filesRoot, Quota: options.Quota})
	if options.FilesLock {
		n.storage = VolatileETags(n.storage)
	}
	root := filesRoot
	if options.Legacy {
		root = legacyRoot
	}
	n.Server = testserver.Serve(t, http.HandlerFunc(n.serve), root+"/")
	n.Traits = testserver.Traits{Locks: options.FilesLock, Properties: true}
	return n
}

// FileID returns the id that shares and versions of a file hang on.
func (n *Nextcloud) FileID(name string) int { return n.update(filesRoot+"/"+name, nil).id }

// ShareReadOnly makes a file or folder one that the user may only read.
func (n *Nextcloud) ShareReadOnly(name string) {
	n.update(filesRoot+"/"+name, func(f *fileInfo) { f.readOnly = true })
}

// update returns what is known of a file, after change if that is not nil.
func (n *Nextcloud) update(name string, change func(*fileInfo)) fileInfo {
	n.mu.Lock()
	defer n.mu.Unlock()
	name = path.Clean(name)
	if n.files[name] == nil {
		n.lastID++
		n.files[name] = &fileInfo{id: n.lastID}
	}
	if change != nil {
		change(n.files[name])
	}
	return *n.files[name]
}

// relocate follows a MOVE, or a DELETE if to is empty.
func (n *Nextcloud) relocate(from, to string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	moved := map[string]*fileInfo{}
	for name, info := range n.files {
		if rest, ok := strings.CutPrefix(name+"/", path.Clean(from)+"/"); ok {
			moved[path.Join(to, rest)] = info
			delete(n.files, name)
		}
	}
	for name, info := range moved {
		if to != "" {
			n.files[name] = info
		}
	}
}

func (n *Nextcloud) serve(w http.ResponseWriter, r *http.Request) {
	var answer *reply
	switch p := r.URL.Path; {
	case p == "/cloud/ocs/v1.php/cloud/capabilities" && r.Header.Get("OCS-APIRequest") == "true" && r.FormValue("format") == "json":
		answer = &reply{status: http.StatusOK, body: fmt.Sprintf(`{"ocs":{"meta":{"status":"ok"},"data":{"version":{"string":"31.0.0"},
			"capabilities":{"dav":{"chunking":"1.0"},"files":{"forbidden_filenames":[".htaccess"],"forbidden_filename_basenames":["con"],
			"forbidden_filename_characters":["\\","/"],"forbidden_filename_extensions":[".filepart",".part"],
			"chunked_upload":{"max_size":%d,"max_parallel_count":3}}}}}}`, ChunkSize)}
	case p == davRoot+"/" && r.Method == propfind:
		answer = &reply{status: http.StatusMultiStatus, body: multistatusStart + "<D:response><D:href>" + p +
			"</D:href><D:propstat><D:prop><D:current-user-principal><D:href>" + davRoot + "/principals/users/alice/</D:href>" +
			"</D:current-user-principal></D:prop></D:propstat></D:response></D:multistatus>"}
	case strings.HasPrefix(p, uploadsRoot+"/"):
		answer = n.serveUpload(r)
	case strings.HasPrefix(p, legacyRoot):
		r.URL.Path = filesRoot + p[len(legacyRoot):]
		for _, name := range []string{"Destination", "If"} {
			r.Header.Set(name, strings.ReplaceAll(r.Header.Get(name), legacyRoot, filesRoot))
		}
		answer = n.serveFile(r)
		answer.body = strings.ReplaceAll(answer.body, "<D:href>"+filesRoot, "<D:href>"+legacyRoot)
	default:
		answer = n.serveFile(r)
	}
	answer.send(w)
}

var (
	forbiddenName = regexp.MustCompile(`(?i)^\.htaccess$|^con(\.|$)|\\|\.(file)?part$`)
	setModTime    = regexp.MustCompile(`<lastmodified xmlns="DAV:">(\d+)</lastmodified>`)
	modTimeValue  = valuePattern("getlastmodified")
)

func (n *Nextcloud) serveFile(r *http.Request) *reply {
	written := r.URL.Path
	if to := destination(r); to != "" {
		written = to
	}
	reading := r.Method == http.MethodGet || r.Method == http.MethodHead || r.Method == propfind || r.Method == http.MethodOptions
	switch {
	case strings.HasSuffix(r.Method, lockMethod) && !n.options.FilesLock:
		return exception(http.StatusNotImplemented, "NotImplemented", "No plugin handles "+r.Method)
	case reading:
	case forbiddenName.MatchString(path.Base(written)):
		return exception(http.StatusBadRequest, "InvalidPath", "The name is not allowed")
	case n.update(written, nil).readOnly || n.update(path.Dir(path.Clean(written)), nil).readOnly:
		return exception(http.StatusForbidden, "Forbidden", "")
	case r.Method == "PROPPATCH":
		return n.proppatch(r)
	}
	answer := ask(n.storage, r)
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
	switch r.Method {
	case http.MethodOptions:
		answer.header.Set("DAV", "1, 3, extended-mkcol, nextcloud-checksum-update")
		if n.options.FilesLock {
			answer.header.Add("DAV", "2")
		}
	case propfind:
		answer.body = entryPattern.ReplaceAllStringFunc(answer.body, n.describe)
	case http.MethodDelete:
		n.relocate(r.URL.Path, "")
	case "COPY":
		n.relocate(destination(r), "")
	case "MOVE":
		n.relocate(destination(r), "")
		n.relocate(r.URL.Path, destination(r))
	case http.MethodPut:
		var modTime time.Time
		if header := r.Header.Get("X-OC-Mtime"); header != "" {
			seconds, err := strconv.ParseInt(header, 10, 64)
			if err != nil || seconds <= 24*60*60 {
				return exception(http.StatusInternalServerError, "InvalidArgument", "X-OC-MTime is out of range")
			}
			modTime = time.Unix(seconds, 0)
			answer.header.Set("X-OC-MTime", "accepted")
		}
		n.update(r.URL.Path, func(f *fileInfo) { f.modTime = modTime })
	}
	return answer
}

func (n *Nextcloud) describe(entry string) string {
	info := n.update(pathIn(entry), nil)
	permissions := "RGDNVW"
	if info.readOnly {
		permissions = "SG"
	} else if strings.Contains(entry, "<D:collection") {
		permissions = "RGDNVCK"
	}
	if !info.modTime.IsZero() {
		entry = editValues(entry, modTimeValue, func(string) string { return info.modTime.UTC().Format(http.TimeFormat) })
	}
	return strings.Replace(entry, "<D:propstat>", fmt.Sprintf(`<D:propstat xmlns:oc="http://owncloud.org/ns"><D:prop><oc:id>%08dtest</oc:id>`+
		`<oc:permissions>%s</oc:permissions></D:prop><D:status>HTTP/1.1 200 OK</D:status></D:propstat><D:propstat>`, info.id, permissions), 1)
}

func (n *Nextcloud) proppatch(r *http.Request) *reply {
	body, _ := io.ReadAll(r.Body)
	match := setModTime.FindSubmatch(body)
	r.Body = io.NopCloser(strings.NewReader(setModTime.ReplaceAllString(string(body), `<touched xmlns="urn:stand-in"/>`)))
	answer := ask(n.storage, r)
	if match != nil && answer.ok() {
		seconds, _ := strconv.ParseInt(string(match[1]), 10, 64)
		n.update(r.URL.Path, func(f *fileInfo) { f.modTime = time.Unix(seconds, 0) })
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
