package quirks

import (
	"cmp"
	"html"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/url"
	"regexp"
	"strconv"
	"strings"
)

const (
	propfind   = "PROPFIND"
	proppatch  = "PROPPATCH"
	lockMethod = "LOCK"
	move       = "MOVE"
	copyMethod = "COPY"
)

var (
	entryPattern = regexp.MustCompile(`(?s)<D:response>.*?</D:response>`)
	hrefPattern  = regexp.MustCompile(`<D:href>(/[^<]*)</D:href>`)
)

// reply is an answer that has yet to be sent.
type reply struct {
	status int
	header http.Header
	body   string
}

func ask(next http.Handler, r *http.Request) *reply {
	recorder := httptest.NewRecorder()
	next.ServeHTTP(recorder, r)
	if r.Method != http.MethodHead {
		recorder.Header().Del("Content-Length") // the body may yet be edited
	}
	return &reply{recorder.Code, recorder.Header(), recorder.Body.String()}
}

// askAbout sends a request of the wrapper's own.
func askAbout(next http.Handler, method, path string) *reply {
	r := httptest.NewRequest(method, escapePath(path), nil)
	r.Header.Set("Depth", "0")
	return ask(next, r)
}

func (a *reply) ok() bool { return a.status/100 == 2 }

func (a *reply) send(w http.ResponseWriter) {
	maps.Copy(w.Header(), a.header)
	if a.body != "" {
		w.Header().Set("Content-Length", strconv.Itoa(len(a.body)))
	}
	w.WriteHeader(a.status)
	_, _ = io.WriteString(w, a.body) // a client that has left needs no answer
}

// around makes a wrapper from a function that may call next.
func around(serve func(w http.ResponseWriter, r *http.Request, next http.Handler)) Wrapper {
	return func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { serve(w, r, next) })
	}
}

// editReplies changes the answers to one method, or to all if it is empty.
func editReplies(method string, edit func(*http.Request, *reply)) Wrapper {
	return around(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if method != "" && r.Method != method {
			next.ServeHTTP(w, r)
			return
		}
		answer := ask(next, r)
		edit(r, answer)
		answer.send(w)
	})
}

// editListings changes the XML of each successful PROPFIND.
func editListings(edit func(r *http.Request, xml string) string) Wrapper {
	return editReplies(propfind, func(r *http.Request, a *reply) {
		if a.status == http.StatusMultiStatus {
			a.body = edit(r, a.body)
		}
	})
}

// editEntries changes each response element of a successful PROPFIND.
func editEntries(edit func(r *http.Request, entry string) string) Wrapper {
	return editListings(func(r *http.Request, xml string) string {
		return entryPattern.ReplaceAllStringFunc(xml, func(entry string) string { return edit(r, entry) })
	})
}

func editRequests(edit func(*http.Request)) Wrapper {
	return around(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		edit(r)
		next.ServeHTTP(w, r)
	})
}

// editHrefs changes each href, given as a decoded path, into XML text.
func editHrefs(edit func(r *http.Request, path string) string) Wrapper {
	return editListings(func(r *http.Request, xml string) string {
		return hrefPattern.ReplaceAllStringFunc(xml, func(element string) string {
			return "<D:href>" + html.EscapeString(edit(r, pathIn(element))) + "</D:href>"
		})
	})
}

// refuseWhen answers with a status whenever status returns one.
func refuseWhen(status func(r *http.Request, next http.Handler) int) Wrapper {
	return around(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if code := status(r, next); code != 0 {
			http.Error(w, http.StatusText(code), code)
		} else {
			next.ServeHTTP(w, r)
		}
	})
}

func refuseIf(status int, refused func(*http.Request) bool) Wrapper {
	return refuseWhen(func(r *http.Request, _ http.Handler) int {
		if refused(r) {
			return status
		}
		return 0
	})
}

// pathIn returns the decoded path of the first href in some XML.
func pathIn(xml string) string {
	path, _ := url.PathUnescape(html.UnescapeString(hrefPattern.FindStringSubmatch(xml)[1]))
	return path
}

// destination returns the decoded path in the Destination header, or "".
func destination(r *http.Request) string { return pathOf(r.Header.Get("Destination")) }

// written returns the path at which a change leaves its result.
func written(r *http.Request) string { return cmp.Or(destination(r), r.URL.Path) }

func isReading(r *http.Request) bool {
	return r.Method == http.MethodGet || r.Method == http.MethodHead || r.Method == propfind || r.Method == http.MethodOptions
}

// peek returns a request's body and leaves it to be read again.
func peek(r *http.Request) string {
	body, _ := io.ReadAll(r.Body) // what is cut short is refused as bad XML
	setBody(r, string(body))
	return string(body)
}

func setBody(r *http.Request, body string) { r.Body = io.NopCloser(strings.NewReader(body)) }

func pathOf(rawURL string) string {
	u, err := url.Parse(rawURL)
	if err != nil {
		return ""
	}
	return u.Path
}

func escapePath(path string) string { return (&url.URL{Path: path}).EscapedPath() }

// valuePattern matches a WebDAV property that has a text value.
func valuePattern(name string) *regexp.Regexp {
	return regexp.MustCompile(`<D:` + name + `>([^<]+)</D:` + name + `>`)
}

// editValues changes the text that pattern captures.
func editValues(xml string, pattern *regexp.Regexp, edit func(string) string) string {
	return pattern.ReplaceAllStringFunc(xml, func(element string) string {
		value := pattern.FindStringSubmatch(element)[1]
		return strings.Replace(element, ">"+value+"<", ">"+html.EscapeString(edit(html.UnescapeString(value)))+"<", 1)
	})
}

func dropProperty(name string) Wrapper {
	pattern := valuePattern(name)
	return editListings(func(_ *http.Request, xml string) string { return pattern.ReplaceAllString(xml, "") })
}

// entryXML is a response element for a file.
func entryXML(href, size string) string {
	return "<D:response><D:href>" + href + "</D:href><D:propstat><D:prop><D:resourcetype/><D:getcontentlength>" + size +
		"</D:getcontentlength></D:prop><D:status>HTTP/1.1 200 OK</D:status></D:propstat></D:response>"
}

// propertyXML spells a property as the embedded server does.
func propertyXML(space, name, innerXML string) string {
	return "<" + name + ` xmlns="` + html.EscapeString(space) + `">` + innerXML + "</" + name + ">"
}

// withProperties gives an entry properties, and takes them out of its list of missing ones.
func withProperties(entry string, properties ...string) string {
	if len(properties) == 0 {
		return entry
	}
	for _, property := range properties {
		entry = strings.Replace(entry, property[:strings.Index(property, ">")+1]+property[strings.LastIndex(property, "<"):], "", 1)
	}
	return strings.Replace(entry, "</D:response>", propstatXML("200 OK", properties...)+"</D:response>", 1)
}

func propstatXML(status string, properties ...string) string {
	return "<D:propstat><D:prop>" + strings.Join(properties, "") + "</D:prop><D:status>HTTP/1.1 " + status + "</D:status></D:propstat>"
}

// aboutItself is a 207 whose one entry is for the request's path.
func aboutItself(r *http.Request, xml string) *reply {
	return &reply{http.StatusMultiStatus, http.Header{"Content-Type": {"text/xml; charset=utf-8"}}, multistatusStart +
		"<D:response><D:href>" + html.EscapeString(escapePath(r.URL.Path)) + "</D:href>" + xml + "</D:response></D:multistatus>"}
}

func withEntries(xml string, entries ...string) string {
	return strings.Replace(xml, "</D:multistatus>", strings.Join(entries, "")+"</D:multistatus>", 1)
}
