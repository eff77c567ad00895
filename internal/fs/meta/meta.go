// Package meta is the format in which modes, owners, times, links and extended attributes are stored
// on the server. docs/formats.md specifies it.
package meta

import (
	"encoding/hex"
	"fmt"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/davfs/davfs/davclient"
)

const version = "1"

// ModeMask is the mode bits that are kept: never setuid or setgid.
const ModeMask = 0o1777

// Meta is what davfs stores about one resource.
type Meta struct {
	HasMode bool
	Mode    uint32
	Owner   Owner
	// ModTime is zero if the server's own time applies.
	ModTime time.Time
	// Link is a symbolic link's target.
	Link string
	// Xattrs names the extended attributes; each value is a property of its own.
	Xattrs []string
}

// Of returns the stored values that apply to the resource as it is now.
func Of(res davclient.Resource) Meta {
	var m Meta
	if res.Meta == "" {
		return m
	}
	fields, err := url.ParseQuery(strings.TrimSpace(res.Meta))
	if err != nil || fields.Get("v") != version {
		return m
	}
	// A server that keeps properties by path shows a new file those of one that was there before.
	if id := fields.Get("id"); id != "" && res.ID != "" && id != res.ID {
		return m
	}
	if mode, err := strconv.ParseUint(fields.Get("mode"), 8, 32); err == nil {
		m.HasMode, m.Mode = true, uint32(mode)&ModeMask
	}
	m.Owner = parseOwner(fields)
	if tag := fields.Get("etag"); fields.Get("for") == stamp(res) && (tag == "" || tag == res.ETag) {
		m.ModTime = parseTime(fields.Get("mtime"))
	}
	if link := fields.Get("link"); !res.Dir && int64(len(link)) == res.Size && !strings.ContainsRune(link, 0) {
		m.Link = link
	}
	for _, name := range fields["xattr"] {
		if name != "" && !strings.ContainsRune(name, 0) {
			m.Xattrs = append(m.Xattrs, name)
		}
	}
	return m
}

// Newer reports whether a later release wrote the resource's property, which must then be left alone.
func Newer(res davclient.Resource) bool {
	fields, _ := url.ParseQuery(strings.TrimSpace(res.Meta))
	stored, err := strconv.Atoi(fields.Get("v"))
	return err == nil && stored > 1
}

// Encode returns the property value, or "" if there is nothing to store. The time is tied to the
// resource's present content: by its ETag too, unless the server changes tags for other reasons.
func (m Meta) Encode(res davclient.Resource, stableTags bool) string {
	fields := url.Values{}
	if m.HasMode {
		fields.Set("mode", strconv.FormatUint(uint64(m.Mode&ModeMask), 8))
	}
	m.Owner.encode(fields)
	if !m.ModTime.IsZero() {
		fields.Set("mtime", fmt.Sprintf("%d.%09d", m.ModTime.Unix(), m.ModTime.Nanosecond()))
		fields.Set("for", stamp(res))
		if stableTags && !res.Dir && res.ETag != "" {
			fields.Set("etag", res.ETag)
		}
	}
	if m.Link != "" {
		fields.Set("link", m.Link)
	}
	if len(m.Xattrs) > 0 {
		fields["xattr"] = m.Xattrs
	}
	if len(fields) == 0 {
		return ""
	}
	if res.ID != "" {
		fields.Set("id", res.ID)
	}
	return "v=" + version + "&" + fields.Encode()
}

// XattrProperty names the property that holds an extended attribute's value, in base64.
func XattrProperty(name string) davclient.Property {
	return davclient.Property{Space: davclient.Namespace, Name: "x-" + hex.EncodeToString([]byte(name))}
}

func stamp(res davclient.Resource) string {
	if res.Dir {
		return strconv.FormatInt(res.ModTime.Unix(), 10)
	}
	return fmt.Sprintf("%d-%d", res.ModTime.Unix(), res.Size)
}

func parseTime(text string) time.Time {
	whole, fraction, _ := strings.Cut(text, ".")
	seconds, err := strconv.ParseInt(whole, 10, 64)
	if err != nil {
		return time.Time{}
	}
	nanos, err := strconv.ParseUint(fraction, 10, 30)
	if err != nil {
		return time.Time{}
	}
	return time.Unix(seconds, int64(nanos))
}
