package quirks

import (
	"compress/flate"
	"compress/gzip"
	"fmt"
	"io"
	"net/http"
	"path"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/text/encoding/unicode"
)

func hrefQuirks() []Quirk {
	const form, prefix, spelling = "the form of an href", "the prefix of an href", "the folder in an href"
	return []Quirk{
		quirk("BackendURLs", hrefForms, editHrefs(func(_ *http.Request, p string) string {
			return "https://backend.invalid:8443" + escapePath(p)
		})).settling(form),
		quirk("BackendPrefix", hrefPaths, editHrefs(func(_ *http.Request, p string) string { return "/srv/dav" + escapePath(p) })).settling(prefix),
		quirk("RawHrefs", hrefForms, editHrefs(func(_ *http.Request, p string) string {
			return strings.ReplaceAll(p, "%", "%25")
		})).settling(form),
		quirk("DoubledSlashes", hrefPaths, editHrefs(func(_ *http.Request, p string) string {
			return strings.ReplaceAll(escapePath(p), "/", "//")
		})),
		quirk("SwappedTrailingSlashes", hrefPaths, editHrefs(func(_ *http.Request, p string) string {
			if folder, ok := strings.CutSuffix(p, "/"); ok && folder != "" {
				return escapePath(folder)
			}
			return escapePath(strings.TrimSuffix(p, "/")) + "/"
		})),
		quirk("FolderInCapitals", hrefCase, editHrefs(func(r *http.Request, p string) string {
			folder := strings.TrimSuffix(r.URL.Path, "/")
			if rest, ok := strings.CutPrefix(p, folder); ok {
				p = strings.ToUpper(folder) + rest
			}
			return escapePath(p)
		})).settling(spelling),
		quirk("RelativeHrefs", hrefForms, editHrefs(func(r *http.Request, p string) string {
			if path.Clean(p) == path.Clean(r.URL.Path) {
				return escapePath(p)
			}
			return "./" + escapePath(path.Base(p))
		})).settling(form, prefix, spelling),
	}
}

func propertyQuirks() []Quirk {
	const dates = "listed dates"
	return []Quirk{
		quirk("OddDates", values, oddDates).settling(dates),
		quirk("NoLengths", values, dropProperty("getcontentlength")).settling(lengths),
		quirk("OddStatuses", shapes, editListings(oddStatuses)),
		quirk("IsCollection", shapes, isCollection),
		quirk("NoNamespace", shapes, editListings(func(_ *http.Request, xml string) string {
			return regexp.MustCompile(`<(/?)D:(get|resourcetype|collection)`).ReplaceAllString(xml, "<$1$2")
		})),
		quirk("BadAndDeeperEntries", shapes, editListings(badEntries)),
		quirk("NoDates", values, dropProperty("getlastmodified")).settling(dates),
	}
}

func oddDates(next http.Handler) http.Handler {
	layouts := []string{
		time.RFC1123Z, "Mon, 2 Jan 2006 15:04:05 GMT", time.RFC1123, time.UnixDate, time.RFC3339, time.RFC850, time.ANSIC,
		"Mon, 02 Jan 2006 15:04:05 GMT+00:00",
	}
	pattern := valuePattern("getlastmodified")
	var turn atomic.Int64
	return editListings(func(_ *http.Request, xml string) string {
		return editValues(xml, pattern, func(value string) string {
			date, _ := http.ParseTime(value)
			return date.Format(layouts[int(turn.Add(1))%len(layouts)])
		})
	})(next)
}

// oddStatuses puts a group of missing properties first, and varies the status of the real ones.
func oddStatuses(_ *http.Request, xml string) string {
	statuses := []string{"<D:status>HTTP/1.1 200</D:status>", "", "<D:status>HTTP/1.1 425 Too Early</D:status>"}
	return entryPattern.ReplaceAllStringFunc(xml, func(entry string) string {
		entry = strings.Replace(entry, "<D:status>HTTP/1.1 200 OK</D:status>", statuses[len(pathIn(entry))%len(statuses)], 1)
		return strings.Replace(entry, "<D:propstat>", "<D:propstat><D:status>HTTP/1.1 404</D:status><D:prop>"+
			"<D:getcontentlength/><D:getetag/><D:resourcetype/></D:prop></D:propstat><D:propstat>", 1)
	})
}

// isCollection marks folders only by that property, and only when it is asked for.
func isCollection(next http.Handler) http.Handler {
	folder := regexp.MustCompile(`<D:resourcetype><D:collection[^>]*></D:resourcetype>`)
	return around(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if r.Method != propfind {
			next.ServeHTTP(w, r)
			return
		}
		mark := "<D:resourcetype/>"
		if strings.Contains(peek(r), "iscollection") {
			mark += "<D:iscollection>1</D:iscollection>"
		}
		answer := ask(next, r)
		answer.body = folder.ReplaceAllString(answer.body, mark)
		answer.send(w)
	})(next)
}

func badEntries(r *http.Request, xml string) string {
	if r.Header.Get("Depth") != "1" {
		return xml
	}
	folder := escapePath(strings.TrimSuffix(r.URL.Path, "/"))
	bad := []string{entryXML(folder+"/deeper/still", "1"), "<D:response></D:response>"}
	// A member that cannot be read is still a member, so it would rightly keep an empty folder from being removed.
	if strings.Count(xml, "</D:response>") > 1 {
		bad = append(bad, "<D:response><D:href>"+folder+"/refused</D:href><D:status>HTTP/1.1 500 Oops & \x01</D:status></D:response>")
	}
	return withEntries(xml, bad...)
}

func encodingQuirks() []Quirk {
	const charset, coding = "the character set", "the compression"
	declare := func(xml, charset string) string {
		return strings.Replace(xml, `encoding="UTF-8"`, `encoding="`+charset+`"`, 1)
	}
	return []Quirk{
		quirk("UTF16", encodings, editListings(func(_ *http.Request, xml string) string {
			wide, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(declare(xml, "UTF-16"))
			return wide
		})).settling(charset),
		quirk("ByteOrderMark", encodings, editListings(func(_ *http.Request, xml string) string { return "\ufeff" + xml })).settling(charset),
		quirk("Latin1", encodings, editListings(func(_ *http.Request, xml string) string {
			var narrow []byte
			for _, r := range declare(xml, "ISO-8859-1") {
				if r > 0xff {
					narrow = fmt.Appendf(narrow, "&#%d;", r)
				} else {
					narrow = append(narrow, byte(r))
				}
			}
			return string(narrow)
		})).settling(charset),
		quirk("Gzip", encodings, compressListings("gzip", func(w io.Writer) io.WriteCloser { return gzip.NewWriter(w) })).settling(coding),
		quirk("BareDeflate", encodings, compressListings("deflate", func(w io.Writer) io.WriteCloser {
			packer, _ := flate.NewWriter(w, flate.BestSpeed)
			return packer
		})).settling(coding),
		quirk("OwnEntryLast", shapes, editListings(func(_ *http.Request, xml string) string {
			entries := entryPattern.FindAllString(xml, -1)
			slices.Reverse(entries)
			return withEntries(entryPattern.ReplaceAllString(xml, ""), entries...)
		})),
	}
}

func compressListings(coding string, compress func(io.Writer) io.WriteCloser) Wrapper {
	return editReplies(propfind, func(_ *http.Request, a *reply) {
		var packed strings.Builder
		packer := compress(&packed)
		_, _ = io.WriteString(packer, a.body) // a Builder does not fail
		_ = packer.Close()
		a.body = packed.String()
		a.header.Set("Content-Encoding", coding)
	})
}
