package davxml

import (
	"bytes"
	"iter"
)

// The namespaces of the properties that are read.
const (
	DAVSpace      = "DAV:"
	ApacheSpace   = "http://apache.org/dav/props/"
	OwnCloudSpace = "http://owncloud.org/ns"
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

// Element is a place in a record. The zero value stands for a missing element, which is empty.
type Element struct {
	record *record
	index  int
}

// Exists is false for the result of a search that found nothing.
func (e Element) Exists() bool { return e.record != nil }

// Name returns the name without its namespace.
func (e Element) Name() string { return e.record.nodes[e.index].name }

// Space returns the namespace.
func (e Element) Space() string { return e.record.nodes[e.index].space }

// Is reports whether e is the WebDAV element of that name. Some servers omit the namespace.
func (e Element) Is(name string) bool { return e.Name() == name && e.InDAV() }

// InDAV reports whether e is in WebDAV's namespace, or in none.
func (e Element) InDAV() bool { return e.Space() == DAVSpace || e.Space() == "" }

// RawText returns the text in and below e, without copying it.
func (e Element) RawText() []byte {
	if !e.Exists() {
		return nil
	}
	n := &e.record.nodes[e.index]
	return e.record.text[n.textFrom:n.textTo]
}

// Trimmed is RawText without the white space around it.
func (e Element) Trimmed() []byte { return bytes.Trim(e.RawText(), " \t\r\n") }

// Text returns the text in and below e, without the white space around it.
func (e Element) Text() string { return string(e.Trimmed()) }

// Children yields the elements directly below e.
func (e Element) Children() iter.Seq[Element] {
	return func(yield func(Element) bool) {
		if !e.Exists() {
			return
		}
		nodes := e.record.nodes
		for i := e.index + 1; i < nodes[e.index].end; i = nodes[i].end {
			if !yield(Element{e.record, i}) {
				return
			}
		}
	}
}

// Child returns the first WebDAV child of that name.
func (e Element) Child(name string) Element {
	for child := range e.Children() {
		if child.Is(name) {
			return child
		}
	}
	return Element{}
}

// Find returns e or its first descendant with that local name, in any namespace.
func (e Element) Find(name string) Element {
	if e.Exists() {
		for i := e.index; i < e.record.nodes[e.index].end; i++ {
			if e.record.nodes[i].name == name {
				return Element{e.record, i}
			}
		}
	}
	return Element{}
}
