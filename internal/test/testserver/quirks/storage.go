package quirks

import (
	"io"
	"net/http"
	"os"
	"path"
	"path/filepath"
	"strings"
)

// CaseInsensitive finds the names in dir, the served folder, in any case. Like the worst of such
// servers, it deletes the destination of a MOVE without noticing that it is the source.
func CaseInsensitive(dir string) Wrapper {
	stored := func(asked string) string {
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
		return found
	}
	return around(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		respell := func(asked string) string {
			now := stored(asked)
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
	return refuseWhen(func(r *http.Request, _ http.Handler) int {
		if strings.ContainsAny(r.URL.Path+destination(r), characters) {
			return status
		}
		return 0
	})
}

// Rewrites adds a trailer to all that is stored, as servers do that stamp documents.
func Rewrites(trailer string) Wrapper {
	return around(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if r.Method == http.MethodPut {
			r.Body = io.NopCloser(io.MultiReader(r.Body, strings.NewReader(trailer)))
			r.ContentLength += int64(len(trailer))
		}
		next.ServeHTTP(w, r)
	})
}
