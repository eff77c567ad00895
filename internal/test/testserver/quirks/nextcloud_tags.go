package quirks

import (
	"fmt"
	"net/http"
	"path"
	"strings"
)

// propagate gives a new tag to each folder above what a request has changed.
func (n *Nextcloud) propagate(r *http.Request) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, name := range []string{r.URL.Path, written(r)} {
		for name = path.Clean(name); strings.HasPrefix(name, filesRoot); name = path.Dir(name) {
			n.changesBelow[name]++
		}
	}
}

// showFolderTags puts those tags in a listing.
func (n *Nextcloud) showFolderTags(answer *reply) {
	n.mu.Lock()
	defer n.mu.Unlock()
	answer.body = entryPattern.ReplaceAllStringFunc(answer.body, func(entry string) string {
		if !strings.Contains(entry, "<D:collection") {
			return entry
		}
		tag := fmt.Sprintf(`"below-%d"`, n.changesBelow[path.Clean(pathIn(entry))])
		return withProperties(tagProperty.ReplaceAllString(entry, ""), "<D:getetag>"+tag+"</D:getetag>")
	})
}
