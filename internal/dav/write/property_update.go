package write

import (
	"cmp"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/davfs/davfs/internal/dav/davxml"
	"github.com/davfs/davfs/internal/dav/remote"
)

// PropertyUpdate is a set of changes. Most servers apply all of them or none.
type PropertyUpdate struct {
	// Set holds text that XML can carry: UTF-8, with no control characters but tab and line ends.
	Set    map[remote.Property]string
	Remove []remote.Property
	// Executable, if not nil, needs Capabilities.Executable.
	Executable *bool
	// ModTime, if not zero, needs Capabilities.SetsModTime.
	ModTime time.Time
}

// values returns all that the update sets, live properties too.
func (u *PropertyUpdate) values(dir bool) (map[remote.Property]string, error) {
	values := map[remote.Property]string{}
	maps.Copy(values, u.Set)
	if u.Executable != nil && !dir {
		values[remote.Property{Space: davxml.ApacheSpace, Name: "executable"}] = "F"
		if *u.Executable {
			values[remote.Property{Space: davxml.ApacheSpace, Name: "executable"}] = "T"
		}
	}
	if !u.ModTime.IsZero() {
		values[remote.Property{Space: davxml.DAVSpace, Name: "lastmodified"}] = strconv.FormatInt(max(u.ModTime.Unix(), earliestModTime+1), 10)
	}
	var discard strings.Builder
	for _, name := range slices.Concat(sortedProperties(values), u.Remove) {
		if err := remote.WriteProperty(&discard, name, values[name]); err != nil {
			return nil, err
		}
	}
	return values, nil
}

func sortedProperties(values map[remote.Property]string) []remote.Property {
	return slices.SortedFunc(maps.Keys(values), func(a, b remote.Property) int {
		return cmp.Or(cmp.Compare(a.Space, b.Space), cmp.Compare(a.Name, b.Name))
	})
}

// document has one set and at most one remove, since there are servers that crash on two sets, and
// on none. If there is nothing else to set, what is to be removed is first set to nothing.
func (u *PropertyUpdate) document() string {
	var out strings.Builder
	instruction := func(verb string, names []remote.Property) {
		out.WriteString("<D:" + verb + "><D:prop>")
		for _, name := range names {
			_ = remote.WriteProperty(&out, name, u.Set[name]) // values has checked them
		}
		out.WriteString("</D:prop></D:" + verb + ">")
	}
	if len(u.Set) > 0 {
		instruction("set", sortedProperties(u.Set))
	} else {
		instruction("set", u.Remove)
	}
	if len(u.Remove) > 0 {
		instruction("remove", u.Remove)
	}
	return `<D:propertyupdate xmlns:D="DAV:">` + out.String() + `</D:propertyupdate>`
}
