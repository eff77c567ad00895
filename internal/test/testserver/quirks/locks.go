package quirks

import (
	"net/http"
	"regexp"
)

const (
	anyLock     = "whether locks are granted"
	newNameLock = "a lock on a new name"
	tokenPlace  = "where a token is told"
)

var lockless = Limits{NoLocks: true}

func lockQuirks() []Quirk {
	return []Quirk{
		quirk("LockNotAllowed", locking, refuseLocks(http.StatusMethodNotAllowed)).settling(anyLock).limited(lockless),
		quirk("LockFails", locking, refuseLocks(http.StatusInternalServerError)).settling(anyLock).limited(lockless),
		quirk("LockForbidden", locking, refuseLocks(http.StatusForbidden)).settling(anyLock).limited(lockless),
		quirk("LockNeedsExistingName", locking, refuseWhen(func(r *http.Request, next http.Handler) int {
			if r.Method == lockMethod && !askAbout(next, propfind, r.URL.Path).ok() {
				return http.StatusNotFound
			}
			return 0
		})).settling(newNameLock),
		quirk("TokenOnlyInBody", locking, editReplies(lockMethod, func(_ *http.Request, a *reply) { a.header.Del("Lock-Token") })).settling(tokenPlace),
		quirk("TokenOnlyInHeader", locking, editReplies(lockMethod, func(_ *http.Request, a *reply) { a.body = "" })).settling(tokenPlace),
		quirk("FakeLocks", changes, around(fakeLocks)).settling(anyLock, tokenPlace).limited(lockless),
	}
}

func isNewLock(r *http.Request) bool { return r.Method == lockMethod && r.ContentLength != 0 }

func isRefresh(r *http.Request) bool { return r.Method == lockMethod && r.ContentLength == 0 }

func refuseLocks(status int) Wrapper {
	return refuseIf(status, func(r *http.Request) bool { return r.Method == lockMethod })
}

var fakeToken = regexp.MustCompile(`<urn:fake>`)

// fakeLocks grants every lock and enforces none.
func fakeLocks(w http.ResponseWriter, r *http.Request, next http.Handler) {
	switch r.Method {
	case lockMethod:
		(&reply{status: http.StatusOK, header: http.Header{}, body: `<prop xmlns="DAV:"><lockdiscovery><activelock><timeout>Second-1800</timeout>` +
			`<locktoken><href>urn:fake</href></locktoken></activelock></lockdiscovery></prop>`}).send(w)
	case "UNLOCK":
		w.WriteHeader(http.StatusNoContent)
	default:
		dropFromIf(r, fakeToken)
		next.ServeHTTP(w, r)
	}
}

// Refreshes answers each refresh of a lock with a status, and extends nothing.
func Refreshes(status int) Wrapper {
	return refuseIf(status, isRefresh)
}
