package quirks

import (
	"fmt"
	"net/http"
	"regexp"
	"strings"
	"sync"
)

var (
	tagProperty = valuePattern("getetag")
	tagInIf     = regexp.MustCompile(`\[[^\]]*\]`)
)

func tagQuirks() []Quirk {
	const noSuchTag = `"none"`
	same := func(tag string) string { return tag }
	return []Quirk{
		quirk("UnquotedETags", mapTags(func(tag string) string { return strings.Trim(tag, `"`) }, func(sent string) string {
			return `"` + strings.ReplaceAll(sent, `"`, "'") + `"`
		})),
		quirk("WeakETags", mapTags(func(tag string) string { return "W/" + tag }, func(string) string { return noSuchTag })),
		quirk("ETagsOfCompression", editReplies(http.MethodGet, func(_ *http.Request, a *reply) {
			if tag := a.header.Get("ETag"); tag != "" {
				a.header.Set("ETag", "W/"+strings.TrimSuffix(tag, `"`)+`-gzip"`)
			}
		})),
		quirk("NoETags", mapTags(func(string) string { return "" }, same)),
		quirk("VolatileETags", VolatileETags),
		quirk("OtherETagsInHeaders", editReplies("", func(_ *http.Request, a *reply) {
			if tag := a.header.Get("ETag"); tag != "" {
				a.header.Set("ETag", `"other-`+tag[1:])
			}
		})),
		quirk("IgnoredPreconditions", around(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
			r.Header.Del("If-Match")
			r.Header.Del("If-None-Match")
			next.ServeHTTP(w, r)
		})),
	}
}

// mapTags shows each tag through show, and reads those in conditions through read.
func mapTags(show, read func(string) string) Wrapper {
	return around(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if match := r.Header.Get("If-Match"); match != "" && match != "*" {
			r.Header.Set("If-Match", read(match))
		}
		if header := r.Header.Get("If"); header != "" {
			r.Header.Set("If", tagInIf.ReplaceAllStringFunc(header, func(term string) string {
				return "[" + read(strings.Trim(term, "[]")) + "]"
			}))
		}
		answer := ask(next, r)
		if tag := answer.header.Get("ETag"); tag != "" {
			answer.header.Set("ETag", show(tag))
		}
		if r.Method == propfind {
			answer.body = editValues(answer.body, tagProperty, show)
		}
		answer.send(w)
	})
}

// VolatileETags gives a file a new tag on each LOCK, UNLOCK and PROPPATCH.
func VolatileETags(next http.Handler) http.Handler {
	var mu sync.Mutex
	changes := map[string]int{} // by the real tag
	show := func(tag string) string {
		mu.Lock()
		defer mu.Unlock()
		return fmt.Sprintf(`%s.%d"`, strings.TrimSuffix(tag, `"`), changes[tag])
	}
	read := func(sent string) string {
		if tag, _, _ := strings.Cut(sent, "."); show(tag+`"`) == sent {
			return tag + `"`
		}
		return `"stale"`
	}
	return mapTags(show, read)(editReplies("", func(r *http.Request, a *reply) {
		if a.ok() && (isNewLock(r) || r.Method == "UNLOCK" || r.Method == "PROPPATCH") {
			tag := askAbout(next, http.MethodHead, r.URL.Path).header.Get("ETag")
			mu.Lock()
			defer mu.Unlock()
			changes[tag]++
		}
	})(next))
}
