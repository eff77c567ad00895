package davclient

import (
	"cmp"
	"context"
	"encoding/xml"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"
)

var propertyName = regexp.MustCompile(`^[\pL_][\pL\pN_.-]*$`)

// PropertyUpdate is a set of changes that the server applies all or none of.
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
					values[name] = string(property.rawText())
				}
			}
		})
	})
	return values, err
}

// SetProperties returns ErrUnsupported if the server does not store what it is given.
func (c *Client) SetProperties(ctx context.Context, path string, dir bool, update PropertyUpdate, locks []Lock) error {
	target, err := c.locate(ctx, path, dir)
	if err != nil {
		return err
	}
	caps := c.caps.Load()
	req := newRequest(methodProppatch, path, target)
	dead := len(update.Set)+len(update.Remove) > 0
	if dead && !caps.Properties || update.Executable != nil && !caps.Executable || !update.ModTime.IsZero() && !caps.SetsModTime {
		return fmt.Errorf("%v: %w", req, ErrUnsupported)
	}
	instructions, err := update.instructions(dir)
	if err != nil || instructions == "" {
		return err
	}
	req.setXML(`<D:propertyupdate xmlns:D="DAV:">` + instructions + `</D:propertyupdate>`)
	if err := c.submitLocks(req, dir, locks); err != nil {
		return err
	}
	patch := func() error {
		_, err := c.call(ctx, req)
		return err
	}
	if update.ModTime.IsZero() {
		err = c.keepingTag(ctx, propertyEvent, path, dir, patch)
	} else {
		err = patch()
	}
	if multi, ok := errors.AsType[*MultiError](err); ok {
		// These are refusals of a property, not of the resource.
		err = multi.Unwrap()
		if code := statusCode(err); (code == http.StatusForbidden && !caps.propertiesProven) || code == http.StatusConflict {
			err = meaning(err, ErrUnsupported)
		}
	}
	if len(update.Set) > 0 && !caps.propertiesProven {
		return c.provePropertiesKept(ctx, req, update.Set, err)
	}
	return err
}

// provePropertiesKept reads the first properties back, since some servers accept and forget them.
func (c *Client) provePropertiesKept(ctx context.Context, req *request, set map[Property]string, err error) error {
	if err == nil {
		stored, readErr := c.Properties(ctx, req.path, slices.Collect(maps.Keys(set))...)
		switch {
		case readErr != nil:
			return nil //nolint:nilerr // The change was accepted; the proof waits for the next one.
		case len(stored) > 0:
			c.learn(func(caps *Capabilities) { caps.propertiesProven = true })
			return nil
		case slices.Contains(slices.Collect(maps.Values(set)), ""):
			return nil // some servers take an empty value for a removal
		}
		err = fmt.Errorf("%v: %w: it accepts properties and forgets them", req, ErrUnsupported)
	}
	if errors.Is(err, ErrUnsupported) {
		c.learn(func(caps *Capabilities) { caps.Properties = caps.propertiesProven })
	}
	return err
}

func (u *PropertyUpdate) instructions(dir bool) (string, error) {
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
	var out strings.Builder
	group := func(verb string, names []Property, values map[Property]string) error {
		// One instruction each: lighttpd reads only the first property of any.
		for _, name := range names {
			out.WriteString("<D:" + verb + "><D:prop>")
			if err := writeProperty(&out, name, values[name]); err != nil {
				return err
			}
			out.WriteString("</D:prop></D:" + verb + ">")
		}
		return nil
	}
	byName := func(a, b Property) int { return cmp.Or(cmp.Compare(a.Space, b.Space), cmp.Compare(a.Name, b.Name)) }
	err := errors.Join(group("remove", u.Remove, nil), group("set", slices.SortedFunc(maps.Keys(values), byName), values))
	return out.String(), err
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
