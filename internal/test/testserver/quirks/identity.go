package quirks

import (
	"fmt"
	"net/http"
	"strings"
)

// identityQuirks give the marks of a well-known server, and nothing else of it.
func identityQuirks() []Quirk {
	const server = "the Server header"
	return []Quirk{
		quirk("ClaimsApache", identity, claim("Server: Apache/2.4.62 (Debian)", "DAV: <http://apache.org/dav/propset/fs/1>")).settling(server),
		quirk("ClaimsSabre", identity, claim("X-Sabre-Version: 4.7.0", "DAV: 3, extended-mkcol, sabredav-partialupdate")),
		quirk("ClaimsNginx", identity, claim("Server: nginx/1.22.1",
			"Allow: GET,HEAD,PUT,DELETE,MKCOL,COPY,MOVE,PROPFIND,OPTIONS,LOCK,UNLOCK")).
			also(conditions, withoutClass("1")).settling(server),
		quirk("ClaimsLighttpd", identity, claim("Server: lighttpd/1.4.69", "DAV: 3",
			"Allow: PROPFIND, DELETE, MKCOL, PUT, MOVE, COPY, PROPPATCH, LOCK, UNLOCK, OPTIONS, GET, HEAD, POST")).settling(server),
		quirk("ClaimsCyrus", identity, claim("Server: Cyrus-HTTP/3.6.1 Cyrus-SASL/2.1.28", "DAV: 3, access-control")).settling(server),
		claimsOwnCloud(),
	}
}

// claim sets headers. Those that describe WebDAV go only in the answer to OPTIONS, where DAV is added to.
func claim(headers ...string) Wrapper {
	return editReplies("", func(r *http.Request, a *reply) {
		for _, header := range headers {
			switch name, value, _ := strings.Cut(header, ": "); {
			case name == "DAV" && r.Method == http.MethodOptions:
				a.header.Add(name, value)
			case name != "DAV" && (name != "Allow" || r.Method == http.MethodOptions):
				a.header.Set(name, value)
			}
		}
	})
}

func withoutClass(class string) Wrapper {
	return editReplies(http.MethodOptions, func(_ *http.Request, a *reply) {
		a.header.Set("DAV", strings.Trim(strings.Replace(a.header.Get("DAV"), class, "", 1), ", "))
	})
}

// claimsOwnCloud has that server's URLs, ids and capabilities. Like reva, it advertises chunks and has no
// folder for them.
func claimsOwnCloud() Quirk {
	q := siteQuirk("ClaimsOwnCloud", values, fileIDs).also(identity, around(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if r.URL.Path != capabilitiesPath {
			next.ServeHTTP(w, r)
			return
		}
		(&reply{status: http.StatusOK, body: `{"ocs":{"meta":{"status":"ok"},"data":{"version":{"string":"10.11.0"},
			"capabilities":{"dav":{"chunking":"1.0"},"files":{"blacklisted_files":[]}}}}}`}).send(w)
	}))
	q.root = filesRoot
	return q
}

// fileIDs adds ownCloud's ids and permissions to each entry.
func fileIDs(s *site) Wrapper {
	return editEntries(func(_ *http.Request, entry string) string {
		info := s.update(pathIn(entry), nil)
		permissions := "RGDNVW"
		if info.readOnly {
			permissions = "SG"
		} else if strings.Contains(entry, "<D:collection") {
			permissions = "RGDNVCK"
		}
		return withProperties(entry, propertyXML(ownCloudSpace, "id", idOf(info)),
			propertyXML(ownCloudSpace, "fileid", fmt.Sprint(info.id)), propertyXML(ownCloudSpace, "permissions", permissions))
	})
}

func idOf(info fileInfo) string { return fmt.Sprintf("%08dtest", info.id) }

// Reva is a stand-in for oCIS and OpenCloud, written from the source of reva's ocdav.
func Reva() Quirk {
	return Named("ClaimsOwnCloud", "TakesModTimes", "IfMatchOnlyOnPut", "IgnoresIfNoneMatch", "IgnoresTagsInIf",
		"EscapesPropertiesTwice", "ReadsOnlyLockTokenHeader", "LockOfNewNameFails")
}

// Stalwart is a stand-in written from that server's source.
func Stalwart() Quirk {
	return Named("LockAlways201", "LockIgnoresConditions", "TenLocksAtMost", "TruncatedListings")
}
