package quirks

import (
	"encoding/xml"
	"html"
	"maps"
	"net/http"
	"path"
	"regexp"
	"strings"
	"sync/atomic"
)

// AsAnotherUser is a header by which the second client acts as someone with whom the files are shared.
const AsAnotherUser = "Authorization: Basic Ym9iOg=="

func deadPropertyQuirks() []Quirk {
	const kept = "whether properties are kept"
	none := Limits{NoProperties: true}
	isProppatch := func(r *http.Request) bool { return r.Method == proppatch }
	deadValue := regexp.MustCompile(`xmlns="urn:[^"]*">[^<]+`)
	return []Quirk{
		// XRootD; PyWebDAV; Cyrus; Nextcloud.
		quirk("ProppatchIsBad", changes, refuseIf(http.StatusBadRequest, isProppatch)).settling(kept).limited(none),
		quirk("ProppatchIsLocked", changes, refuseIf(http.StatusLocked, isProppatch)).settling(kept).limited(none),
		quirk("ForgetsProperties", changes, keepProperties(func(*http.Request, []instruction) {})).settling(kept).limited(none),
		quirk("PropertiesByPath", tables, propertiesByPath).settling(kept),
		// chezdav and reva.
		quirk("EscapesPropertiesTwice", values, editListings(func(_ *http.Request, xml string) string {
			return deadValue.ReplaceAllStringFunc(xml, func(value string) string { return strings.ReplaceAll(value, "&", "&amp;") })
		})),
		// chezdav; the npm package webdav-server.
		quirk("CrashesOnRemoveAlone", wire, crashOn(func(sets, removes int) bool { return sets == 0 && removes > 0 })),
		quirk("CrashesOnTwoSets", wire, crashOn(func(sets, _ int) bool { return sets > 1 })),
	}
}

type property struct {
	XMLName  xml.Name
	InnerXML string `xml:",innerxml"`
}

// instruction is a set or remove element.
type instruction struct {
	XMLName xml.Name
	Prop    struct {
		Properties []property `xml:",any"`
	} `xml:"prop"`
}

func instructionsIn(r *http.Request) []instruction {
	var update struct {
		Instructions []instruction `xml:",any"`
	}
	_ = xml.Unmarshal([]byte(peek(r)), &update) // bad XML has none
	return update.Instructions
}

// keepProperties hands each PROPPATCH that is allowed to keep, not to the storage.
func keepProperties(keep func(*http.Request, []instruction)) Wrapper {
	return around(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if r.Method != proppatch || peek(r) == "" {
			next.ServeHTTP(w, r)
			return
		}
		answer := objection(next, r)
		if answer == nil {
			instructions := instructionsIn(r)
			keep(r, instructions)
			var done []string
			for _, in := range instructions {
				for _, p := range in.Prop.Properties {
					done = append(done, propertyXML(p.XMLName.Space, p.XMLName.Local, ""))
				}
			}
			answer = aboutItself(r, propstatXML("200 OK", done...))
		}
		answer.send(w)
	})
}

// propertyRows is Nextcloud's table of dead properties. A request changes only the rows of its own
// user and of the very path that it names.
type propertyRows map[rowKey]map[xml.Name]string

type rowKey struct{ user, path string }

func keyOf(r *http.Request, name string) rowKey {
	who, _, ok := r.BasicAuth()
	if !ok {
		who = user
	}
	return rowKey{who, path.Clean(name)}
}

func (rows propertyRows) of(key rowKey) map[xml.Name]string {
	if rows[key] == nil {
		rows[key] = map[xml.Name]string{}
	}
	return rows[key]
}

func (rows propertyRows) patch(r *http.Request, instructions []instruction) {
	row := rows.of(keyOf(r, r.URL.Path))
	for _, in := range instructions {
		for _, p := range in.Prop.Properties {
			if in.XMLName.Local == "set" {
				row[p.XMLName] = p.InnerXML
			} else {
				delete(row, p.XMLName)
			}
		}
	}
}

// describe adds the properties that were asked for by name. A long path is stored as its hash, which
// the query for a folder's members does not match.
func (rows propertyRows) describe(r *http.Request, asked, entry string) string {
	const longestPath = 250
	key := keyOf(r, pathIn(entry))
	if key.path != path.Clean(r.URL.Path) && len(strings.TrimPrefix(key.path, davRoot+"/")) > longestPath {
		return entry
	}
	var found []string
	for name, value := range rows[key] {
		if strings.Contains(asked, name.Local) && strings.Contains(asked, html.EscapeString(name.Space)) {
			found = append(found, propertyXML(name.Space, name.Local, value))
		}
	}
	return withProperties(entry, found...)
}

func propertiesByPath(next http.Handler) http.Handler {
	rows := propertyRows{}
	return keepProperties(rows.patch)(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var asked string
		if r.Method == propfind {
			asked = peek(r)
		}
		answer := ask(next, r)
		from, to := keyOf(r, r.URL.Path), keyOf(r, destination(r))
		if answer.status == http.StatusNoContent && destination(r) != "" { // something was replaced
			delete(rows, to)
		}
		switch {
		case !answer.ok():
		case r.Method == propfind:
			answer.body = entryPattern.ReplaceAllStringFunc(answer.body, func(entry string) string { return rows.describe(r, asked, entry) })
		case r.Method == move:
			maps.Copy(rows.of(to), rows[from])
			delete(rows, from)
		case r.Method == http.MethodDelete:
			delete(rows, from)
		}
		answer.send(w)
	}))
}

// crashOn drops every connection from the first PROPPATCH on that has a fatal number of each instruction.
func crashOn(fatal func(sets, removes int) bool) Wrapper {
	return func(next http.Handler) http.Handler {
		var crashed atomic.Bool
		return editRequests(func(r *http.Request) {
			if r.Method == proppatch {
				count := map[string]int{}
				for _, in := range instructionsIn(r) {
					count[in.XMLName.Local]++
				}
				if fatal(count["set"], count["remove"]) {
					crashed.Store(true)
				}
			}
			if crashed.Load() {
				panic(http.ErrAbortHandler)
			}
		})(next)
	}
}
