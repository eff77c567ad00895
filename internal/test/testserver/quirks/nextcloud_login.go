package quirks

import (
	"fmt"
	"net/http"
	"strings"
)

// This file is what a client meets on its way to the user's folder.

// admits takes only the login, and not the id in its place.
func (n *Nextcloud) admits(r *http.Request) bool {
	login, password, _ := r.BasicAuth()
	return n.options.Login == "" || login == n.options.Login && password == n.options.Password
}

// webPage answers for all that is not an API.
func webPage(r *http.Request) *reply {
	switch {
	case r.URL.Path == "/cloud/status.php":
		return &reply{status: http.StatusOK, body: `{"installed":true,"maintenance":false,"versionstring":"31.0.0","productname":"Nextcloud"}`}
	case !strings.HasPrefix(r.URL.Path, "/cloud/"):
		return &reply{status: http.StatusNotFound}
	case r.Method != http.MethodGet:
		return &reply{status: http.StatusMethodNotAllowed}
	}
	return &reply{http.StatusOK, http.Header{"Content-Type": {"text/html"}}, "<!DOCTYPE html><title>Login</title>"}
}

// othersFolder is empty for the one other user, bob, and missing for a name that is nobody's id.
func othersFolder(r *http.Request) *reply {
	if r.URL.Path == davRoot+"/files/bob/" && r.Method == propfind {
		return bareFolder(r.URL.Path)
	}
	return exception(http.StatusNotFound, "NotFound", "No such principal")
}

// bareFolder is a collection that holds no files, and tells who is asking.
func bareFolder(path string) *reply {
	return &reply{http.StatusMultiStatus, http.Header{"Content-Type": {"application/xml; charset=utf-8"}},
		multistatusStart + "<D:response><D:href>" + path + "</D:href><D:propstat><D:prop><D:resourcetype><D:collection/></D:resourcetype>" +
			"<D:current-user-principal><D:href>" + davRoot + "/principals/users/alice/</D:href></D:current-user-principal>" +
			"</D:prop><D:status>HTTP/1.1 200 OK</D:status></D:propstat></D:response></D:multistatus>"}
}

// flowToken names the one sign-in that the stand-in has.
const flowToken = "flow-token"

// signIn is login flow v2. Opening its page grants access. Like a server behind a proxy, it names a
// wrong place to poll.
func (n *Nextcloud) signIn(r *http.Request, step string) *reply {
	switch r.Method + " " + step {
	case "POST ":
		return &reply{status: http.StatusOK, body: fmt.Sprintf(`{"poll":{"token":%q,"endpoint":"http://127.0.0.1:1/poll"},"login":"http://%s%s/flow"}`,
			flowToken, r.Host, flowPath)}
	case "GET /flow":
		n.granted.Store(true)
		return &reply{status: http.StatusOK}
	case "POST /poll":
		if r.FormValue("token") == flowToken && n.granted.Swap(false) {
			return &reply{status: http.StatusOK, body: fmt.Sprintf(`{"loginName":%q,"appPassword":%q}`, n.options.Login, n.options.Password)}
		}
	}
	return &reply{status: http.StatusNotFound, body: "[]"}
}

// Link returns the web page of a link that shares all of the user's files.
func (n *Nextcloud) Link() string {
	origin, _, _ := strings.Cut(n.URL, "/cloud/")
	return origin + "/cloud/s/" + linkToken
}

// serveLink asks for the link's password without naming a scheme.
func (n *Nextcloud) serveLink(r *http.Request) *reply {
	switch _, password, _ := r.BasicAuth(); {
	case !strings.HasPrefix(r.URL.Path+"/", linksRoot+linkToken+"/"):
		return exception(http.StatusServiceUnavailable, "ServiceUnavailable", `Sabre\DAV\Exception\NotFound: `)
	case n.options.LinkPassword != "" && password != n.options.LinkPassword, r.Method != http.MethodGet && r.Header.Get("X-Requested-With") == "":
		return exception(http.StatusUnauthorized, "NotAuthenticated", "")
	}
	return n.serveFileUnder(linksRoot+linkToken, r)
}
