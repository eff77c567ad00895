package davclient

import (
	"bytes"
	"iter"
)

const (
	davSpace      = "DAV:"
	apacheSpace   = "http://apache.org/dav/props/"
	ownCloudSpace = "http://owncloud.org/ns"
)

// record holds one element and its descendants in document order. Its memory is reused.
type record struct {
	nodes []node
	text  []byte
}

type node struct {
	space, name      string
	textFrom, textTo int // its text and its descendants', in record.text
	end              int // index of the first node that is not a descendant
}

// element is a place in a record. The zero value stands for a missing element, which is empty.
type element struct {
	record *record
	index  int
}

func (e element) exists() bool  { return e.record != nil }
func (e element) name() string  { return e.record.nodes[e.index].name }
func (e element) space() string { return e.record.nodes[e.index].space }

// is reports whether e is the WebDAV element of that name. Some servers omit the namespace.
func (e element) is(name string) bool { return e.name() == name && e.inDAV() }

func (e element) inDAV() bool { return e.space() == davSpace || e.space() == "" }

func (e element) rawText() []byte {
	if !e.exists() {
		return nil
	}
	n := &e.record.nodes[e.index]
	return e.record.text[n.textFrom:n.textTo]
}

func (e element) trimmed() []byte { return bytes.Trim(e.rawText(), " \t\r\n") }

// text returns the text in and below e, without the white space around it.
func (e element) text() string { return string(e.trimmed()) }

func (e element) children() iter.Seq[element] {
	return func(yield func(element) bool) {
		if !e.exists() {
			return
		}
		nodes := e.record.nodes
		for i := e.index + 1; i < nodes[e.index].end; i = nodes[i].end {
			if !yield(element{e.record, i}) {
				return
			}
		}
	}
}

// child returns the first WebDAV child of that name.
func (e element) child(name string) element {
	for child := range e.children() {
		if child.is(name) {
			return child
		}
	}
	return element{}
}

// find returns e or its first descendant with that local name, in any namespace.
func (e element) find(name string) element {
	if e.exists() {
		for i := e.index; i < e.record.nodes[e.index].end; i++ {
			if e.record.nodes[i].name == name {
				return element{e.record, i}
			}
		}
	}
	return element{}
}
