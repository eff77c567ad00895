package davclient

import (
	"cmp"
	"context"
	"encoding/xml"
	"fmt"
	"html"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"
)

var propertyName = regexp.MustCompile(`^[\pL_][\pL\pN_.-]*$`)

// PropertyUpdate is a set of changes. Most servers apply all of them or none.
type PropertyUpdate struct {
	// Set holds text that XML can carry: UTF-8, with no control characters but tab and line ends.
	Set    map[Property]string
	Remove []Property
	// Executable, if not nil, needs Capabilities.Executable.
	Executable *bool
	// ModTime, if not zero, needs Capabilities.SetsModTime.
	ModTime time.Time
}

// Properties returns the text of those of the named properties that the resource has.
func (c *Client) Properties(ctx context.Context, path string, names ...Property) (map[Property]string, error) {
	var wanted strings.Builder
	for _, name := range names {
		if err := writeProperty(&wanted, name, ""); err != nil {
			return nil, err
		}
	}
	values := map[Property]string{}
	err := c.Retry(ctx, func() error {
		return c.findSelf(ctx, path, cmp.Or(wanted.String(), "<D:resourcetype/>"), func(_ *response, e entry) {
			clear(values)
			for _, name := range names {
				if property := e.property(name.Space, name.Name); property.exists() {
					values[name] = c.propertyText(string(property.rawText()))
				}
			}
		})
	})
	return values, err
}

// propertyText undoes the second escaping that some servers give to a property's text.
func (c *Client) propertyText(text string) string {
	if c.disproved(escapesPropertiesOnce) {
		return html.UnescapeString(text)
	}
	return text
}

// values returns all that the update sets, live properties too.
func (u *PropertyUpdate) values(dir bool) (map[Property]string, error) {
	values := map[Property]string{}
	maps.Copy(values, u.Set)
	if u.Executable != nil && !dir {
		values[Property{apacheSpace, "executable"}] = "F"
		if *u.Executable {
			values[Property{apacheSpace, "executable"}] = "T"
		}
	}
	if !u.ModTime.IsZero() {
		values[Property{davSpace, "lastmodified"}] = strconv.FormatInt(max(u.ModTime.Unix(), earliestModTime+1), 10)
	}
	var discard strings.Builder
	for _, name := range slices.Concat(sortedProperties(values), u.Remove) {
		if err := writeProperty(&discard, name, values[name]); err != nil {
			return nil, err
		}
	}
	return values, nil
}

func sortedProperties(values map[Property]string) []Property {
	return slices.SortedFunc(maps.Keys(values), func(a, b Property) int {
		return cmp.Or(cmp.Compare(a.Space, b.Space), cmp.Compare(a.Name, b.Name))
	})
}

// document has one set and at most one remove, since there are servers that crash on two sets, and
// on none. If there is nothing else to set, what is to be removed is first set to nothing.
func (u *PropertyUpdate) document() string {
	var out strings.Builder
	instruction := func(verb string, names []Property) {
		out.WriteString("<D:" + verb + "><D:prop>")
		for _, name := range names {
			_ = writeProperty(&out, name, u.Set[name]) // values has checked them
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

func writeProperty(out *strings.Builder, name Property, value string) error {
	if !propertyName.MatchString(name.Name) || !fitsXML(name.Space) {
		return fmt.Errorf("property %q: %w", name.Name, ErrBadName)
	}
	if !fitsXML(value) {
		return fmt.Errorf("the value of property %q has bytes that XML cannot carry: encode it first", name.Name)
	}
	fmt.Fprintf(out, `<%s xmlns="%s">%s</%[1]s>`, name.Name, escapeXML(name.Space), escapeXML(value))
	return nil
}

func fitsXML(text string) bool {
	return utf8.ValidString(text) && !strings.ContainsFunc(text, func(r rune) bool {
		return r < ' ' && r != '\t' && r != '\n' && r != '\r' || r == 0xfffe || r == 0xffff
	})
}

func escapeXML(text string) string {
	var out strings.Builder
	_ = xml.EscapeText(&out, []byte(text)) // a Builder does not fail
	return out.String()
}
