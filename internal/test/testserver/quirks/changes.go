package quirks

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// changeQuirks make a change do something other than was asked.
func changeQuirks() []Quirk {
	const moveOver, stamp, lag = "a MOVE onto a file", " (stamped)", 500 * time.Millisecond
	return []Quirk{
		// Subversion; copyparty; Nutstore.
		siteQuirk("MoveOverFileDestroysIt", changes, moveOverFile(http.StatusConflict, true)).settling(moveOver),
		siteQuirk("MoveOverFileIsBad", changes, moveOverFile(http.StatusBadRequest, false)).settling(moveOver),
		siteQuirk("MoveOverFileConflicts", changes, moveOverFile(http.StatusConflict, false)).settling(moveOver),
		// PyWebDAV.
		siteQuirk("MoveResetsTime", changes, func(s *site) Wrapper {
			return editReplies(move, func(r *http.Request, a *reply) {
				if a.ok() && os.Chtimes(s.local(destination(r)), time.Time{}, time.Now()) != nil {
					a.status = http.StatusInternalServerError
				}
			})
		}),
		// copyparty and XRootD.
		quirk("CopyIsBad", changes, refuseIf(http.StatusBadRequest, func(r *http.Request) bool { return r.Method == copyMethod })),
		// copyparty.
		siteQuirk("PutStoresBeside", changes, putBeside).limited(Limits{Litters: true}),
		// 4shared.
		quirk("NewNamesLag", changes, denyNewNames(lag)).limited(Limits{Lag: lag}),
		// rclone.
		quirk("IgnoresContentRange", changes, editRequests(func(r *http.Request) { r.Header.Del("Content-Range") })),
		quirk("StampsContent", changes, Rewrites(stamp)).limited(Limits{Trailer: stamp}),
		// ownCloud and its relatives.
		siteQuirk("TakesModTimes", stored, takeModTimes),
	}
}

// objection returns the storage's answer if the request's conditions or someone's lock forbid it, and changes nothing.
func objection(next http.Handler, r *http.Request) *reply {
	trial := httptest.NewRequest(proppatch, escapePath(r.URL.Path), nil)
	trial.Header = r.Header
	if answer := ask(next, trial); answer.status != http.StatusBadRequest { // which is for the missing body
		return answer
	}
	return nil
}

func moveOverFile(status int, destroy bool) func(*site) Wrapper {
	return func(s *site) Wrapper {
		return refuseWhen(func(r *http.Request, next http.Handler) int {
			if r.Method != move || r.Header.Get("Overwrite") == "F" || !s.isFile(destination(r)) {
				return 0
			}
			if refusal := objection(next, r); refusal != nil {
				return refusal.status
			}
			if destroy {
				removal := httptest.NewRequest(http.MethodDelete, escapePath(destination(r)), nil)
				header := r.Header.Get("If")
				if strings.HasPrefix(header, "(") { // it speaks of the source
					header = "<" + escapePath(r.URL.Path) + "> " + header
				}
				removal.Header.Set("If", header)
				if answer := ask(next, removal); !answer.ok() {
					return answer.status
				}
			}
			return status
		})
	}
}

// putBeside leaves a file as it is and stores the new content under another name, unless X-OC-Mtime is sent.
func putBeside(s *site) Wrapper {
	return around(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if r.Method != http.MethodPut || r.Header.Get("X-OC-Mtime") != "" || !s.isFile(r.URL.Path) {
			next.ServeHTTP(w, r)
			return
		}
		answer := objection(next, r)
		if answer == nil {
			beside := besideName(r.URL.Path)
			answer = ask(next, httptest.NewRequest(http.MethodPut, escapePath(beside), r.Body))
			answer.header.Del("ETag")
			answer.header.Set("Location", escapePath(beside))
		}
		answer.send(w)
	})
}

func besideName(name string) string {
	return fmt.Sprintf("%s-%.6f", name, float64(time.Now().UnixMicro())/1e6)
}

// denyNewNames answers 404 to questions about a name for a while after a 201. Its folder's listing has it.
func denyNewNames(lag time.Duration) Wrapper {
	return func(next http.Handler) http.Handler {
		made := map[string]time.Time{}
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if isReading(r) && time.Since(made[path.Clean(r.URL.Path)]) < lag {
				http.NotFound(w, r)
				return
			}
			answer := ask(next, r)
			if answer.status == http.StatusCreated {
				made[path.Clean(written(r))] = time.Now()
			}
			answer.send(w)
		})
	}
}

var (
	setModTime   = regexp.MustCompile(`<lastmodified xmlns="DAV:">(\d+)</lastmodified>`)
	modTimeValue = valuePattern("getlastmodified")
)

// takeModTimes honours X-OC-Mtime and a PROPPATCH of lastmodified.
func takeModTimes(s *site) Wrapper {
	redate := func(name, text string) (accepted bool) {
		var modTime time.Time
		seconds, err := strconv.ParseInt(text, 10, 64)
		if err == nil {
			modTime = time.Unix(seconds, 0)
		}
		chosen := func(t time.Time) bool { return !t.IsZero() && t.Unix() != time.Now().Unix() }
		s.update(name, func(f *fileInfo) {
			if chosen(f.modTime) || chosen(modTime) {
				f.redated++
			}
			f.modTime = modTime
		})
		return err == nil
	}
	show := editEntries(func(_ *http.Request, entry string) string {
		if modTime := s.update(pathIn(entry), nil).modTime; !modTime.IsZero() {
			return editValues(entry, modTimeValue, func(string) string { return modTime.UTC().Format(http.TimeFormat) })
		}
		return entry
	})
	return func(next http.Handler) http.Handler {
		return show(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			var patched []string
			if r.Method == proppatch {
				patched = setModTime.FindStringSubmatch(peek(r))
				setBody(r, setModTime.ReplaceAllString(peek(r), `<touched xmlns="urn:stand-in"/>`))
			}
			answer := ask(next, r)
			if answer.ok() && patched != nil {
				redate(r.URL.Path, patched[1])
			} else if answer.ok() && r.Method == http.MethodPut && redate(r.URL.Path, r.Header.Get("X-OC-Mtime")) {
				answer.header.Set("X-OC-MTime", "accepted")
			}
			answer.send(w)
		}))
	}
}

// Rewrites adds a trailer to all that is stored and is not empty, as servers do that stamp documents.
func Rewrites(trailer string) Wrapper {
	return editRequests(func(r *http.Request) {
		if r.Method == http.MethodPut && r.ContentLength > 0 {
			r.Body = io.NopCloser(io.MultiReader(r.Body, strings.NewReader(trailer)))
			r.ContentLength += int64(len(trailer))
		}
	})
}
