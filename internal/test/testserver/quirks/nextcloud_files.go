package quirks

import (
	"crypto/sha256"
	"fmt"
	"io/fs"
	"net/http"
	"path"
	"path/filepath"
	"strings"
)

// ForbidRemovals makes all of the user's files a share without the right to delete.
func (n *Nextcloud) ForbidRemovals() { n.noRemovals.Store(true) }

// store passes a request on to the storage, by way of the trash and files_lock.
func (n *Nextcloud) store(r *http.Request) *reply {
	switch answer := n.lockAsTheApp(r); {
	case answer != nil:
		return answer
	case n.noRemovals.Load() && (r.Method == http.MethodDelete || r.Method == move):
		return exception(http.StatusForbidden, "Forbidden", "")
	case r.Method == http.MethodDelete && r.Header.Get("X-NC-Skip-Trashbin") == "true":
		return ask(n.storage, r)
	case r.Method == propfind:
		asked := peek(r)
		return n.addProperties(r, asked, ask(n.storage, r))
	case r.Method != http.MethodPut:
		return n.trash.serve(n.site, r, func() *reply { return ask(n.storage, r) })
	}
	sum := sha256.Sum256([]byte(peek(r)))
	answer := ask(n.storage, r)
	if answer.ok() {
		answer.header.Set("OC-FileId", idOf(n.site.update(r.URL.Path, nil)))
		if r.Header.Get("X-Hash") == "sha256" {
			answer.header.Set("X-Hash-SHA256", fmt.Sprintf("%x", sum))
		}
	}
	return answer
}

// lockAsTheApp answers where files_lock parts from WebDAV. A folder's lock covers no member. While the
// user has locked a file on the web page, a LOCK seems to succeed, and its UNLOCK fails.
func (n *Nextcloud) lockAsTheApp(r *http.Request) *reply {
	if !strings.HasSuffix(r.Method, lockMethod) {
		return nil
	}
	_, byUser := n.userLocks.Load(r.URL.Path)
	switch onWebPage := r.Header.Get("X-User-Lock") != ""; {
	case onWebPage && r.Method == lockMethod:
		n.userLocks.Store(r.URL.Path, true)
		return &reply{status: http.StatusOK, header: http.Header{}}
	case onWebPage && byUser:
		n.userLocks.Delete(r.URL.Path)
		return &reply{status: http.StatusOK, header: http.Header{}}
	case byUser && r.Method != lockMethod:
		return exception(http.StatusInternalServerError, "UnauthorizedUnlockException", "File can only be unlocked by providing a valid owner lock token")
	case byUser && isRefresh(r):
		return exception(http.StatusBadRequest, "BadRequest", "An xml body is required for lock requests")
	case byUser:
		granted := ask(n.storage, r)
		release := r.Clone(r.Context())
		release.Method = "UNLOCK"
		release.Header.Set("Lock-Token", granted.header.Get("Lock-Token"))
		ask(n.storage, release)
		return granted
	}
	r.Header.Set("Depth", "0")
	return nil
}

// addProperties gives a user's lock, and a folder's present size and rights. Its quota is that of the first
// reading, which the server keeps for five minutes.
func (n *Nextcloud) addProperties(r *http.Request, asked string, answer *reply) *reply {
	if _, byUser := n.userLocks.Load(r.URL.Path); byUser && strings.Contains(asked, "lock-token") {
		answer.body = withProperties(answer.body, propertyXML("http://nextcloud.org/ns", "lock-token", "files_lock/1"))
	}
	if strings.Contains(asked, "share-permissions") {
		rights := "31"
		if n.noRemovals.Load() {
			rights = "7"
		}
		answer.body = withProperties(answer.body, propertyXML("http://open-collaboration-services.org/ns", "share-permissions", rights))
	}
	if !answer.ok() || !strings.Contains(asked, "quota-used-bytes") {
		return answer
	}
	first, _ := n.quotas.LoadOrStore(path.Clean(r.URL.Path), answer.body)
	answer.body = withProperties(fmt.Sprint(first), propertyXML(ownCloudSpace, "size", fmt.Sprint(n.site.used())))
	return answer
}

// used adds up the sizes of all files.
func (s *site) used() (size int64) {
	_ = filepath.WalkDir(s.dir, func(_ string, entry fs.DirEntry, err error) error { // what has just gone takes no room
		if err != nil || entry.IsDir() {
			return nil //nolint:nilerr // likewise
		}
		if info, err := entry.Info(); err == nil {
			size += info.Size()
		}
		return nil
	})
	return size
}
