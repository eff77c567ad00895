package quirks

import (
	"html"
	"net/http"
	"path"
	"slices"
	"strings"
	"sync"
)

// trash remembers what has been removed or replaced.
type trash struct {
	mu    sync.Mutex
	items []trashed
}

type trashed struct {
	id   int
	path string
}

// serve answers a request, and takes in what it destroys.
func (t *trash) serve(s *site, r *http.Request, answer func() *reply) *reply {
	victim := written(r)
	destroys := r.Method == http.MethodDelete || r.Method == move || r.Method == copyMethod
	if !destroys || !s.isFile(victim) && !s.isFolder(victim) {
		return answer()
	}
	item := trashed{s.update(victim, nil).id, strings.TrimPrefix(path.Clean(victim), filesRoot+"/")}
	a := answer()
	if a.ok() {
		t.mu.Lock()
		defer t.mu.Unlock()
		t.items = append(t.items, item)
	}
	return a
}

// purge drops the items that match, and reports whether there were any.
func (t *trash) purge(matches func(trashed) bool) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	before := len(t.items)
	t.items = slices.DeleteFunc(t.items, matches)
	return len(t.items) < before
}

func (t *trash) list(r *http.Request) *reply {
	t.mu.Lock()
	defer t.mu.Unlock()
	var properties []string
	for _, item := range t.items {
		properties = append(properties, propertyXML(ownCloudSpace, "trashbin-original-location", html.EscapeString(item.path)))
	}
	return aboutItself(r, propstatXML("200 OK", properties...))
}
