package quirks

import (
	"fmt"
	"net/http"
	"regexp"
	"strings"
	"sync"
)

const noSuchTag = `"none"`

var (
	loose = Limits{LooseConditions: true}

	tagProperty = valuePattern("getetag")
	tagInIf     = regexp.MustCompile(`\[[^\]]*\]`)
)

func tagQuirks() []Quirk {
	const form, inHeaders = "the form of a tag", "the tag in a header"
	bare := func(tag string) string { return strings.Trim(strings.TrimPrefix(tag, "W/"), `"`) }
	same := func(tag string) string { return tag }
	return []Quirk{
		quirk("UnquotedETags", tagForms, mapTags(func(_, tag string) string { return bare(tag) }, func(sent string) string {
			return `"` + strings.ReplaceAll(sent, `"`, "'") + `"`
		})).settling(form),
		quirk("WeakETags", tagForms, mapTags(func(_, tag string) string { return "W/" + tag }, func(string) string { return noSuchTag })).settling(form).limited(loose),
		quirk("ETagsOfCompression", conditions, editReplies(http.MethodGet, func(_ *http.Request, a *reply) {
			if tag := a.header.Get("ETag"); tag != "" {
				a.header.Set("ETag", `W/"`+bare(tag)+`-gzip"`)
			}
		})).settling(inHeaders),
		quirk("NoETags", tagForms, mapTags(func(_, _ string) string { return "" }, same)).settling(form).limited(loose),
		quirk("VolatileETags", volatility, VolatileETags),
		quirk("OtherETagsInHeaders", conditions, editReplies("", func(_ *http.Request, a *reply) {
			if tag := a.header.Get("ETag"); tag != "" {
				a.header.Set("ETag", `"other-`+bare(tag)+`"`)
			}
		})).settling(inHeaders),
		quirk("IgnoredPreconditions", conditions, editRequests(func(r *http.Request) {
			r.Header.Del("If-Match")
			r.Header.Del("If-None-Match")
		})).limited(loose),
	}
}

// mapTags shows each tag through show, and reads those in conditions through read.
func mapTags(show func(path, tag string) string, read func(string) string) Wrapper {
	return around(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		for _, name := range []string{"If-Match", "If-None-Match", "If-Range"} {
			if tag := r.Header.Get(name); tag != "" && tag != "*" {
				r.Header.Set(name, read(tag))
			}
		}
		if header := r.Header.Get("If"); header != "" {
			r.Header.Set("If", tagInIf.ReplaceAllStringFunc(header, func(term string) string {
				return "[" + read(strings.Trim(term, "[]")) + "]"
			}))
		}
		answer := ask(next, r)
		if tag := answer.header.Get("ETag"); tag != "" {
			answer.header.Set("ETag", show(r.URL.Path, tag))
		}
		if r.Method == propfind {
			answer.body = entryPattern.ReplaceAllStringFunc(answer.body, func(entry string) string {
				return editValues(entry, tagProperty, func(tag string) string { return show(pathIn(entry), tag) })
			})
		}
		answer.send(w)
	})
}

// VolatileETags gives a file a new tag on each LOCK, UNLOCK and PROPPATCH.
func VolatileETags(next http.Handler) http.Handler {
	var mu sync.Mutex
	changes := map[string]int{} // by the real tag
	show := func(_, tag string) string {
		mu.Lock()
		defer mu.Unlock()
		return fmt.Sprintf(`%s.%d"`, strings.TrimSuffix(tag, `"`), changes[tag])
	}
	read := func(sent string) string {
		if tag, _, _ := strings.Cut(sent, "."); show("", tag+`"`) == sent {
			return tag + `"`
		}
		return noSuchTag
	}
	return mapTags(show, read)(editReplies("", func(r *http.Request, a *reply) {
		if a.ok() && (isNewLock(r) || r.Method == "UNLOCK" || r.Method == proppatch) {
			tag := askAbout(next, http.MethodHead, r.URL.Path).header.Get("ETag")
			mu.Lock()
			defer mu.Unlock()
			changes[tag]++
		}
	})(next))
}
