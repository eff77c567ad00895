package davserver

import (
	"encoding/xml"
	"maps"
	"path"
	"strings"
	"time"

	"golang.org/x/net/webdav"
)

type properties map[xml.Name]webdav.Property

func (p properties) size() int64 {
	var total int
	for name, property := range p {
		total += len(name.Space) + len(name.Local) + len(property.InnerXML)
	}
	return int64(total)
}

// record is what the server knows about a resource beyond its file. Records
// form a tree like the folder's, so moving a subtree is one step. A resource
// that was put straight into the folder has none.
type record struct {
	created time.Time
	dead    properties
	members map[string]*record
}

func newRecord() *record { return &record{created: time.Now()} }

// get returns the record at a path, or an empty one that is not in the tree.
func (r *record) get(p string) *record {
	for name := range strings.FieldsFuncSeq(p, isSlash) {
		if r = r.members[name]; r == nil {
			return &record{}
		}
	}
	return r
}

// ensure returns the record at a path, adding it and its ancestors if need be.
func (r *record) ensure(p string) *record {
	for name := range strings.FieldsFuncSeq(p, isSlash) {
		if r.members[name] == nil {
			r.setMember(name, &record{})
		}
		r = r.members[name]
	}
	return r
}

// put replaces the subtree at a path other than the root; nil removes it.
func (r *record) put(p string, subtree *record) {
	r.ensure(parent(p)).setMember(path.Base(p), subtree)
}

func (r *record) setMember(name string, member *record) {
	switch {
	case member == nil:
		delete(r.members, name)
	case r.members == nil:
		r.members = map[string]*record{name: member}
	default:
		r.members[name] = member
	}
}

func (r *record) clone(deep bool) *record {
	clone := newRecord()
	clone.dead = maps.Clone(r.dead)
	if deep {
		for name, member := range r.members {
			clone.setMember(name, member.clone(true))
		}
	}
	return clone
}

func isSlash(c rune) bool { return c == '/' }
