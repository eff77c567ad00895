package remote

import (
	"cmp"
	"context"
	"fmt"
	"html"
	"regexp"
	"strings"
	"unicode/utf8"

	"github.com/davfs/davfs/internal/dav/davxml"
	"github.com/davfs/davfs/internal/dav/fault"
	"github.com/davfs/davfs/internal/dav/proof"
	"github.com/davfs/davfs/internal/dav/transport"
)

var propertyName = regexp.MustCompile(`^[\pL_][\pL\pN_.-]*$`)

// Properties returns the text of those of the named properties that the resource has.
func (rd *Reader) Properties(ctx context.Context, path string, names ...Property) (map[Property]string, error) {
	var wanted strings.Builder
	for _, name := range names {
		if err := WriteProperty(&wanted, name, ""); err != nil {
			return nil, err
		}
	}
	values := map[Property]string{}
	err := rd.wire.Retry(ctx, func() error {
		return rd.findSelf(ctx, path, cmp.Or(wanted.String(), "<D:resourcetype/>"), func(_ *transport.Response, e davxml.Entry) {
			clear(values)
			for _, name := range names {
				if property := e.Property(name.Space, name.Name); property.Exists() {
					values[name] = rd.propertyText(string(property.RawText()))
				}
			}
		})
	})
	return values, err
}

// propertyText undoes the second escaping that some servers give to a property's text.
func (rd *Reader) propertyText(text string) string {
	if rd.server.Disproved(proof.EscapesPropertiesOnce) {
		return html.UnescapeString(text)
	}
	return text
}

// WriteProperty appends a property's element, and refuses what XML cannot carry.
func WriteProperty(out *strings.Builder, name Property, value string) error {
	if !propertyName.MatchString(name.Name) || !fitsXML(name.Space) {
		return fmt.Errorf("property %q: %w", name.Name, fault.ErrBadName)
	}
	if !fitsXML(value) {
		return fmt.Errorf("the value of property %q has bytes that XML cannot carry: encode it first", name.Name)
	}
	fmt.Fprintf(out, `<%s xmlns="%s">%s</%[1]s>`, name.Name, davxml.Escape(name.Space), davxml.Escape(value))
	return nil
}

func fitsXML(text string) bool {
	return utf8.ValidString(text) && !strings.ContainsFunc(text, func(r rune) bool {
		return r < ' ' && r != '\t' && r != '\n' && r != '\r' || r == 0xfffe || r == 0xffff
	})
}
