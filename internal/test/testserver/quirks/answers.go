package quirks

import (
	"net/http"
	"os"
	"path/filepath"
)

// answerQuirks do the work, or find it done, and then answer in a way that says less or something else.
func answerQuirks() []Quirk {
	const putStatus, putTag = "the status of a PUT", "the tag of a PUT"
	return []Quirk{
		// XRootD; PyWebDAV.
		quirk("PutAlways200", conditions, succeedWith(http.MethodPut, http.StatusOK)).settling(putStatus),
		quirk("PutAlways201", conditions, succeedWith(http.MethodPut, http.StatusCreated)).settling(putStatus),
		quirk("MoveAlways204", conditions, succeedWith(move, http.StatusNoContent)),
		// Apache and Tomcat; Seafile.
		quirk("PutTellsNoETag", conditions, editReplies(http.MethodPut, func(_ *http.Request, a *reply) { a.header.Del("ETag") })).settling(putTag),
		quirk("PutTellsTheOldETag", conditions, around(putTellsOldTag)).settling(putTag),
		// PyWebDAV.
		quirk("HeadTellsLengthZero", conditions, editReplies(http.MethodHead, func(_ *http.Request, a *reply) { a.header.Set("Content-Length", "0") })),
		// rclone and XRootD; SharePoint.
		siteQuirk("MkcolOfAFolderIs201", changes, func(s *site) Wrapper {
			return refuseIf(http.StatusCreated, func(r *http.Request) bool { return r.Method == "MKCOL" && s.isFolder(r.URL.Path) })
		}),
		quirk("DeleteOfNothingIs204", conditions, editReplies(http.MethodDelete, func(_ *http.Request, a *reply) {
			if a.status == http.StatusNotFound {
				a.status, a.body = http.StatusNoContent, ""
			}
		})),
		// XRootD; nginx.
		siteQuirk("MakesMissingFolders", changes, func(s *site) Wrapper {
			return editRequests(func(r *http.Request) {
				if r.Method == http.MethodPut || r.Method == move && s.isFile(r.URL.Path) {
					_ = os.MkdirAll(filepath.Dir(s.local(written(r))), 0o755) // if not, the storage refuses
				}
			})
		}),
	}
}

func succeedWith(method string, status int) Wrapper {
	return editReplies(method, func(_ *http.Request, a *reply) {
		if a.ok() {
			a.status = status
		}
	})
}

func putTellsOldTag(w http.ResponseWriter, r *http.Request, next http.Handler) {
	if r.Method != http.MethodPut {
		next.ServeHTTP(w, r)
		return
	}
	old := askAbout(next, http.MethodHead, r.URL.Path).header.Get("ETag")
	answer := ask(next, r)
	if answer.ok() && old != "" {
		answer.header.Set("ETag", old)
	}
	answer.send(w)
}
