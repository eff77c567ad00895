package quirks

import (
	"net/http"
	"net/url"
	"os"
	"path"
	"path/filepath"
	"strings"
)

// nameQuirks make the server read one name as another, or refuse it.
func nameQuirks() []Quirk {
	const decoding, forbidden = "how Destination is decoded", ":*"
	cut := func(name, at string) string {
		name, _, _ = strings.Cut(name, at)
		return name
	}
	return []Quirk{
		// WsgiDAV.
		quirk("DestinationDecodedFirst", names, editDestination(func(u *url.URL) string {
			folder, last := path.Split(cut(u.Path, "?"))
			return folder + cut(last, ";")
		})).settling(decoding).limited(Limits{Misread: "?;"}),
		// XRootD.
		quirk("DestinationNotDecoded", names, editDestination((*url.URL).EscapedPath)).
			settling(decoding).limited(Limits{Misread: " !\"#$%&'()*+,:;<=>?@[\\]^`{|}"}),
		quirk("PathCutAtQuestionMark", names, editRequests(func(r *http.Request) {
			r.URL.Path = cut(r.URL.Path, "?")
			editIfURLs(r, func(name string) string { return cut(name, "?") })
		})).limited(Limits{Misread: "?"}),
		siteQuirk("IgnoresCase", names, func(s *site) Wrapper { return caseInsensitive(s.dir, s.quirk.root) }),
		quirk("ForbidsSomeNames", names, ForbidsNames(forbidden, http.StatusBadRequest)).limited(Limits{Misread: forbidden}),
	}
}

// editDestination replaces Destination with the decoded path that read makes of it.
func editDestination(read func(*url.URL) string) Wrapper {
	return editRequests(func(r *http.Request) {
		if u, err := url.Parse(r.Header.Get("Destination")); err == nil && u.Path != "" {
			r.Header.Set("Destination", escapePath(read(u)))
		}
	})
}

// CaseInsensitive finds the names in dir, the served folder, in any case. Like the worst of such
// servers, it deletes the destination of a MOVE without noticing that it is the source.
func CaseInsensitive(dir string) Wrapper { return caseInsensitive(dir, "") }

func caseInsensitive(dir, root string) Wrapper {
	spelling := func(asked string) string {
		asked, inside := strings.CutPrefix(asked, root)
		if !inside {
			return asked
		}
		found := "/"
		for name := range strings.SplitSeq(strings.Trim(asked, "/"), "/") {
			entries, _ := os.ReadDir(filepath.Join(dir, found))
			for _, entry := range entries {
				if strings.EqualFold(entry.Name(), name) {
					name = entry.Name()
				}
			}
			found = path.Join(found, name)
		}
		return root + found
	}
	return around(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		respell := func(asked string) string {
			now := spelling(asked)
			r.Header.Set("If", strings.ReplaceAll(r.Header.Get("If"), escapePath(asked)+">", escapePath(now)+">"))
			return now
		}
		r.URL.Path = respell(r.URL.Path)
		if to := destination(r); to != "" {
			to = respell(to)
			r.Header.Set("Destination", escapePath(to))
			if to == r.URL.Path && r.Header.Get("Overwrite") == "F" {
				w.WriteHeader(http.StatusPreconditionFailed)
				return
			} else if to == r.URL.Path {
				askAbout(next, http.MethodDelete, to)
			}
		}
		next.ServeHTTP(w, r)
	})
}

// ForbidsNames answers status to any request for a name that has one of the characters.
func ForbidsNames(characters string, status int) Wrapper {
	return refuseIf(status, func(r *http.Request) bool { return strings.ContainsAny(r.URL.Path+destination(r), characters) })
}
