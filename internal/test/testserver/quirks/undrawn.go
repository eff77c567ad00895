package quirks

import (
	"io/fs"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/text/unicode/norm"
)

// undrawnQuirks can only be named. [Limits] do not describe them, so each has tests of its own.
func undrawnQuirks() []Quirk {
	keepParentheses := strings.NewReplacer("%28", "%2528", "%29", "%2529").Replace
	return []Quirk{
		// copyparty and Net::DAV::Server.
		quirk("PutTrimsNames", names, editRequests(func(r *http.Request) {
			if r.Method == http.MethodPut {
				r.URL.Path = strings.TrimRight(r.URL.Path, " ")
			}
		})),
		// Net::DAV::Server.
		siteQuirk("TreesLeaveTheirFolders", changes, leaveFolders),
		// copyparty.
		siteQuirk("FullDiskLeavesParts", changes, leaveParts),
		// Nextcloud.
		quirk("ComposesNames", names, misreadURLs(func(escaped string) string { return escapePath(norm.NFC.String(pathOf(escaped))) })),
		// Yaws.
		quirk("ParenthesesStayEscaped", names, misreadURLs(keepParentheses)),
		quirk("UnknownPropertyIs404", changes, keepProperties(func(*http.Request, []instruction) {})).
			also(conditions, editReplies(proppatch, func(_ *http.Request, a *reply) {
				a.body = strings.ReplaceAll(a.body, "200 OK", "404 Not Found")
			})).limited(Limits{NoProperties: true}),
		// PicoDAV.
		quirk("PutWithTokenIsBad", locking, refuseIf(http.StatusBadRequest, func(r *http.Request) bool {
			return r.Method == http.MethodPut && slices.ContainsFunc(ifItem.FindAllString(r.Header.Get("If"), -1), func(item string) bool {
				return item[0] == '(' && tokenTerm.MatchString(item)
			})
		})),
		// KaraDAV, together with ClaimsOwnCloud.
		siteQuirk("PutChangesID", stored, func(s *site) Wrapper {
			return editReplies(http.MethodPut, func(r *http.Request, a *reply) {
				if a.ok() {
					s.relocate(r.URL.Path, "")
				}
			})
		}),
		quirk("ShortDownloads", requests, around(sendAThird)),
		siteQuirk("FolderNeedsSlash", requests, func(s *site) Wrapper {
			return refuseIf(http.StatusNotFound, func(r *http.Request) bool {
				return r.Method == propfind && s.isFolder(r.URL.Path) && !strings.HasSuffix(r.URL.Path, "/")
			})
		}),
		siteQuirk("OneDateForAllFiles", versions, oneDate),
	}
}

// misreadURLs passes each escaped path in a request through read.
func misreadURLs(read func(escaped string) string) Wrapper {
	reread := func(rawURL string) string {
		u, err := url.Parse(rawURL)
		if err != nil {
			return rawURL
		}
		return read(u.EscapedPath())
	}
	return editRequests(func(r *http.Request) {
		r.URL.Path = pathOf(read(r.URL.EscapedPath()))
		if to := r.Header.Get("Destination"); to != "" {
			r.Header.Set("Destination", reread(to))
		}
		r.Header.Set("If", ifItem.ReplaceAllStringFunc(r.Header.Get("If"), func(item string) string {
			if item[0] != '<' {
				return item
			}
			return "<" + reread(strings.Trim(item, "<>")) + ">"
		}))
	})
}

// leaveFolders moves or removes only the files of a tree, and reports success. An empty folder does go.
func leaveFolders(s *site) Wrapper {
	return around(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		var left []string
		if r.Method == move || r.Method == http.MethodDelete {
			top := s.local(r.URL.Path)
			s.walk(top, func(name string, info fs.FileInfo) {
				if info.IsDir() && name != top {
					left = append(left, name)
				} else if name != top {
					left = append(left, filepath.Dir(name))
				}
			})
		}
		answer := ask(next, r)
		for _, folder := range left {
			if err := os.MkdirAll(folder, 0o755); err != nil {
				s.t.Error(err)
			}
		}
		answer.send(w)
	})
}

// walk visits all that is stored at and below a local path.
func (s *site) walk(top string, visit func(name string, info fs.FileInfo)) {
	_ = filepath.Walk(top, func(name string, info fs.FileInfo, err error) error { // it returns only what this does
		if err == nil {
			visit(name, info)
		}
		return nil
	})
}

// leaveParts fails each upload after its first byte, which stays: beside the file, if there is one.
func leaveParts(s *site) Wrapper {
	return refuseWhen(func(r *http.Request, next http.Handler) int {
		if r.Method != http.MethodPut || peek(r) == "" {
			return 0
		}
		name := path.Clean(r.URL.Path)
		if s.isFile(name) {
			name = besideName(name)
		}
		ask(next, httptest.NewRequest(http.MethodPut, escapePath(name), strings.NewReader(peek(r)[:1])))
		return http.StatusInternalServerError
	})
}

// sendAThird serves the start of a file as if it were all, under the ETag of the whole.
func sendAThird(w http.ResponseWriter, r *http.Request, next http.Handler) {
	if r.Method != http.MethodGet {
		next.ServeHTTP(w, r)
		return
	}
	whole := askAbout(next, http.MethodGet, r.URL.Path)
	if !whole.ok() {
		whole.send(w)
		return
	}
	maps.Copy(w.Header(), whole.header)
	http.ServeContent(w, r, "", time.Time{}, strings.NewReader(whole.body[:len(whole.body)/3]))
}

// oneDate shows the date of the store's latest save on every file.
func oneDate(s *site) Wrapper {
	return editReplies("", func(r *http.Request, a *reply) {
		var latest time.Time
		s.walk(s.dir, func(_ string, info fs.FileInfo) {
			if !info.IsDir() && info.ModTime().After(latest) {
				latest = info.ModTime()
			}
		})
		date := latest.UTC().Format(http.TimeFormat)
		if a.header.Get("Last-Modified") != "" {
			a.header.Set("Last-Modified", date)
		}
		if r.Method == propfind {
			a.body = editValues(a.body, modTimeValue, func(string) string { return date })
		}
	})
}
