package quirks

import (
	"html"
	"io"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"sync"
)

const (
	lengths = "listed lengths"
	framing = "how a reply ends"
	// cutMark tells the outer half of CutListings what the inner half has done.
	cutMark = "X-Quirk-Cut"
)

// contentsQuirks make a listing tell less than the truth, or something else.
func contentsQuirks() []Quirk {
	const long = "a long listing"
	return []Quirk{
		// Nutstore, and the same in folders of any size; Stalwart.
		quirk("PagedListings", pages, paged(750)).settling(long),
		quirk("TinyPages", pages, paged(4)).settling(long),
		quirk("TruncatedListings", pages, truncated(2000)).settling(long),
		// rclone.
		quirk("CutListings", pages, leaveOutAMember).also(wire, around(hangUpIfCut)).settling(framing),
		// ownCloud.
		quirk("ListsLengthZero", values, editLengths(func(int) int { return 0 })).settling(lengths),
		quirk("ListsLengthTooShort", values, editLengths(func(n int) int { return (n + 1) / 2 })).settling(lengths),
		quirk("ListsLengthTooLong", values, editLengths(func(n int) int { return n + n/2 })).settling(lengths),
		// nginx.
		quirk("MissingIs207", shapes, editReplies(propfind, func(r *http.Request, a *reply) {
			if a.status == http.StatusNotFound {
				*a = *aboutItself(r, propstatXML("404 Not Found"))
			}
		})),
	}
}

func editLengths(edit func(int) int) Wrapper {
	pattern := valuePattern("getcontentlength")
	return editListings(func(_ *http.Request, xml string) string {
		return editValues(xml, pattern, func(value string) string {
			n, _ := strconv.Atoi(value)
			return strconv.Itoa(edit(n))
		})
	})
}

// editMembers changes the entries of each folder's listing. They are sorted by path, so the folder's own is first.
func editMembers(edit func(r *http.Request, header http.Header, entries []string) []string) Wrapper {
	return editReplies(propfind, func(r *http.Request, a *reply) {
		if a.status != http.StatusMultiStatus || r.Header.Get("Depth") != "1" {
			return
		}
		byPath := map[string]string{}
		for _, entry := range entryPattern.FindAllString(a.body, -1) {
			byPath[pathIn(entry)] = entry
		}
		var entries []string
		for _, name := range slices.Sorted(maps.Keys(byPath)) {
			entries = append(entries, byPath[name])
		}
		a.body = multistatusStart + strings.Join(edit(r, a.header, entries), "") + "</D:multistatus>"
	})
}

func paged(size int) Wrapper {
	return editMembers(func(r *http.Request, header http.Header, entries []string) []string {
		after := r.URL.Query().Get("mk")
		entries = slices.DeleteFunc(entries, func(entry string) bool { return pathIn(entry) <= after })
		if len(entries) <= size {
			return entries
		}
		next := url.URL{Scheme: "http", Host: r.Host, Path: r.URL.Path, RawQuery: "mk=" + url.QueryEscape(pathIn(entries[size-1]))}
		if r.TLS != nil {
			next.Scheme = "https"
		}
		header.Set("Link", "<"+next.String()+`>; rel="next"`)
		return entries[:size]
	})
}

func truncated(most int) Wrapper {
	return editMembers(func(r *http.Request, _ http.Header, entries []string) []string {
		if len(entries) <= most {
			return entries
		}
		return append(entries[:most], "<D:response><D:href>"+html.EscapeString(escapePath(r.URL.Path))+"</D:href>"+
			"<D:status>HTTP/1.1 507 Insufficient Storage</D:status><D:error><D:number-of-matches-within-limits/></D:error></D:response>")
	})
}

// leaveOutAMember shortens the first listing of each folder that has members.
func leaveOutAMember(next http.Handler) http.Handler {
	var listed sync.Map
	return editMembers(func(r *http.Request, header http.Header, entries []string) []string {
		if len(entries) < 2 {
			return entries
		}
		if _, again := listed.LoadOrStore(r.URL.Path, true); again {
			return entries
		}
		header.Set(cutMark, "1")
		return entries[:len(entries)-1]
	})(next)
}

// hangUpIfCut drops the connection right after the closing tag, where the text of the error would have come.
func hangUpIfCut(w http.ResponseWriter, r *http.Request, next http.Handler) {
	answer := ask(next, r)
	if answer.header.Get(cutMark) == "" {
		answer.send(w)
		return
	}
	answer.header.Del(cutMark)
	answer.header.Del("Content-Length")
	maps.Copy(w.Header(), answer.header)
	w.WriteHeader(answer.status)
	_, _ = io.WriteString(w, answer.body) // the connection is dropped either way
	_ = http.NewResponseController(w).Flush()
	panic(http.ErrAbortHandler)
}
