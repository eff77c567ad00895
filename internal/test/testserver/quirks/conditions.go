package quirks

import (
	"fmt"
	"net/http"
	"regexp"
	"strconv"
	"strings"
)

func conditionQuirks() []Quirk {
	const grain, noneMatch = "what changes a tag", "If-None-Match"
	return []Quirk{
		// WsgiDAV and sabre/dav; Nextcloud.
		siteQuirk("SameSecondETags", versions, sameSecondTags(true)).settling(grain).limited(loose),
		siteQuirk("SameSecondETagsAtAnySize", versions, sameSecondTags(false)).settling(grain).limited(loose),
		// reva and XRootD.
		quirk("IfMatchOnlyOnPut", conditions, editRequests(func(r *http.Request) {
			if r.Method != http.MethodPut {
				r.Header.Del("If-Match")
			}
		})).limited(loose),
		quirk("IgnoresIfNoneMatch", conditions, editRequests(func(r *http.Request) { r.Header.Del(noneMatch) })).settling(noneMatch).limited(loose),
		quirk("IgnoresTagsInIf", conditions, editRequests(func(r *http.Request) { dropFromIf(r, tagTerm) })).limited(loose),
		quirk("IgnoresOverwriteF", conditions, editRequests(func(r *http.Request) { r.Header.Del("Overwrite") })).limited(loose),
		// Tomcat, together with WeakETags.
		quirk("BareIfMatchIsBad", requests, refuseIf(http.StatusBadRequest, func(r *http.Request) bool {
			match := r.Header.Get("If-Match")
			return match != "" && match != "*" && !strings.HasSuffix(match, `"`)
		})).limited(loose),
		// Koofr.
		quirk("IfNoneMatchNotAllowed", requests, refuseIf(http.StatusMethodNotAllowed, func(r *http.Request) bool {
			return r.Method == http.MethodPut && r.Header.Get(noneMatch) != ""
		})).settling(noneMatch).limited(loose),
	}
}

// sameSecondTags makes a tag of the file's identity and the second of its last save, and perhaps its size.
func sameSecondTags(withSize bool) func(*site) Wrapper {
	return func(s *site) Wrapper {
		show := func(name, tag string) string {
			fields := strings.Split(strings.Trim(tag, `"`), "-")
			nanoseconds, _ := strconv.ParseInt(fields[0], 16, 64)
			info, size := s.update(name, nil), ""
			if withSize {
				size = "-" + fields[len(fields)-1]
			}
			return fmt.Sprintf(`"%x-%x-%x%s"`, info.id, info.redated, nanoseconds/1e9, size)
		}
		return around(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
			mapTags(show, func(sent string) string {
				for _, name := range []string{r.URL.Path, destination(r)} {
					if !s.isFile(name) {
						continue
					}
					if tag := askAbout(next, http.MethodHead, name).header.Get("ETag"); show(name, tag) == sent {
						return tag
					}
				}
				return noSuchTag
			})(next).ServeHTTP(w, r)
		})
	}
}

var (
	ifItem    = regexp.MustCompile(`<[^>]*>|\((?:<[^>]*>|\[[^\]]*\]|[^)])*\)`)
	tagTerm   = regexp.MustCompile(`(Not\s*)?\[[^\]]*\]`)
	tokenTerm = regexp.MustCompile(`(Not\s*)?<[^>]*>`)
)

// dropFromIf takes terms out of the If header, with the lists and URLs that have none left.
func dropFromIf(r *http.Request, term *regexp.Regexp) {
	var kept []string
	resource := ""
	for _, item := range ifItem.FindAllString(r.Header.Get("If"), -1) {
		if item[0] == '<' {
			resource = item + " "
		} else if list := term.ReplaceAllString(item, ""); strings.Trim(list, "( )") != "" {
			kept, resource = append(kept, resource+list), ""
		}
	}
	r.Header.Set("If", strings.Join(kept, " "))
}

// editIfURLs changes the decoded path of each resource that the If header names.
func editIfURLs(r *http.Request, edit func(string) string) {
	r.Header.Set("If", ifItem.ReplaceAllStringFunc(r.Header.Get("If"), func(item string) string {
		if item[0] != '<' {
			return item
		}
		return "<" + escapePath(edit(pathOf(strings.Trim(item, "<>")))) + ">"
	}))
}
