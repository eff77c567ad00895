package quirks

import (
	"net/http"
	"regexp"
	"strings"
)

const lockMethod = "LOCK"

func lockQuirks() []Quirk {
	return []Quirk{
		quirk("LockNotAllowed", refuseLocks(http.StatusMethodNotAllowed)).withoutLocks(),
		quirk("LockFails", refuseLocks(http.StatusInternalServerError)).withoutLocks(),
		quirk("LockForbidden", refuseLocks(http.StatusForbidden)).withoutLocks(),
		quirk("LockNeedsExistingName", refuseWhen(func(r *http.Request, next http.Handler) int {
			if r.Method == lockMethod && !askAbout(next, propfind, r.URL.Path).ok() {
				return http.StatusNotFound
			}
			return 0
		})),
		quirk("TokenOnlyInBody", editReplies(lockMethod, func(_ *http.Request, a *reply) { a.header.Del("Lock-Token") })),
		quirk("TokenOnlyInHeader", editReplies(lockMethod, func(_ *http.Request, a *reply) { a.body = "" })),
		quirk("FakeLocks", around(fakeLocks)).withoutLocks(),
	}
}

func isNewLock(r *http.Request) bool { return r.Method == lockMethod && r.ContentLength != 0 }

func isRefresh(r *http.Request) bool { return r.Method == lockMethod && r.ContentLength == 0 }

func refuseLocks(status int) Wrapper {
	return refuseWhen(func(r *http.Request, _ http.Handler) int {
		if r.Method == lockMethod {
			return status
		}
		return 0
	})
}

var fakeTokenList = regexp.MustCompile(`(<[^>]*> )?\(<urn:fake>\)`)

// fakeLocks grants every lock and enforces none.
func fakeLocks(w http.ResponseWriter, r *http.Request, next http.Handler) {
	switch r.Method {
	case lockMethod:
		(&reply{status: http.StatusOK, body: `<prop xmlns="DAV:"><lockdiscovery><activelock><timeout>Second-1800</timeout>` +
			`<locktoken><href>urn:fake</href></locktoken></activelock></lockdiscovery></prop>`}).send(w)
	case "UNLOCK":
		w.WriteHeader(http.StatusNoContent)
	default:
		r.Header.Set("If", strings.TrimSpace(fakeTokenList.ReplaceAllString(r.Header.Get("If"), "")))
		next.ServeHTTP(w, r)
	}
}

// Refreshes answers each refresh of a lock with a status, and extends nothing.
func Refreshes(status int) Wrapper {
	return refuseWhen(func(r *http.Request, _ http.Handler) int {
		if isRefresh(r) {
			return status
		}
		return 0
	})
}
