// Package davxml reads the XML of WebDAV replies, leniently and within bounds.
package davxml

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"strconv"
	"unicode/utf8"

	"github.com/davfs/davfs/internal/dav/fault"
)

// The scanner is our own because encoding/xml takes several times as long over a large listing,
// gives up on a whole document for one stray byte in a name, and has no limits.

// Bounds on one document.
const (
	maxXMLBytes    = 2 << 30
	MaxRecords     = 1_500_000 // children of the root
	maxRecordBytes = 4 << 20
	maxRecordNodes = 50_000
	maxXMLDepth    = 64
	maxNamespaces  = 512 // declarations in scope at once
	maxKnownNames  = 256
)

// ErrEnough ends the parse without an error when a visitor returns it.
var ErrEnough = errors.New("enough has been read")

// scanner reads a document one child of the root, or record, at a time. It expands only the
// predefined entities and character references.
type scanner struct {
	in       io.Reader
	buf      []byte // unread input is buf[pos:]
	pos      int
	total    int64 // bytes read from in
	recordAt int64 // where the last record ended
	records  int

	root     string
	open     []openElement
	bindings []binding
	known    map[string]string // interns names, which repeat in every record
	record   record
	visit    func(Element) error
}

type openElement struct{ node, bindings int }

type binding struct{ prefix, space string }

// Parse calls visit for each child of the root element, and returns the root's local name.
// An element is valid only during the call.
func Parse(r io.Reader, contentType string, visit func(Element) error) (root string, err error) {
	if r, err = asUTF8(r, contentType); err != nil {
		return "", err
	}
	s := &scanner{in: r, buf: make([]byte, 0, 4<<10), known: map[string]string{}, visit: visit}
	for err == nil && (s.root == "" || len(s.open) > 0) {
		err = s.step()
	}
	if errors.Is(err, ErrEnough) {
		return s.root, nil
	}
	if err == nil {
		err = s.ending()
	}
	return s.root, err
}

// ending judges what follows the root. When Go's x/net/webdav, as in rclone, fails in mid-listing,
// it closes the document properly, and an error's text after it is the only sign.
func (s *scanner) ending() error {
	const sign = "Internal Server Error"
	err := s.need(len(sign))
	rest := s.buf[s.pos:min(len(s.buf), s.pos+len(sign))]
	switch {
	case len(rest) > 0 && bytes.HasPrefix([]byte(sign), rest):
		return ErrAbandoned
	case err != nil && !errors.Is(err, ErrCutShort):
		return ErrUnfinished
	}
	return nil
}

// Bad returns an error that is ErrBadReply.
func Bad(problem string) error { return fmt.Errorf("%w: %s", fault.ErrBadReply, problem) }

// step reads the text up to the next piece of markup, and that markup.
func (s *scanner) step() error {
	text, err := s.until("<")
	if err != nil {
		return err
	}
	if len(s.open) > 1 {
		s.record.text = appendUnescaped(s.record.text, text)
	}
	if err := s.need(1); err != nil {
		return err
	}
	switch s.buf[s.pos] {
	case '/':
		if _, err = s.until(">"); err == nil {
			err = s.endElement()
		}
	case '?':
		_, err = s.until("?>")
	case '!':
		err = s.declaration()
	default:
		err = s.startElement()
	}
	return err
}

func (s *scanner) declaration() error {
	if err := s.need(len("![CDATA[")); err != nil {
		return err
	}
	switch rest := s.buf[s.pos:]; {
	case bytes.HasPrefix(rest, []byte("!--")):
		_, err := s.until("-->")
		return err
	case bytes.HasPrefix(rest, []byte("![CDATA[")):
		s.pos += len("![CDATA[")
		text, err := s.until("]]>")
		s.record.text = append(s.record.text, text...)
		return err
	}
	doctype, err := s.until(">")
	if bytes.IndexByte(doctype, '[') >= 0 {
		return Bad("the XML defines entities")
	}
	return err
}

func (s *scanner) startElement() error {
	tag, err := s.tag()
	if err != nil {
		return err
	}
	if len(s.open) == maxXMLDepth {
		return Bad("the XML is nested more than " + strconv.Itoa(maxXMLDepth) + " deep")
	}
	tag, empty := bytes.CutSuffix(tag, []byte("/"))
	nameEnd := 0
	for nameEnd < len(tag) && tag[nameEnd] > ' ' {
		nameEnd++
	}
	opened := openElement{node: len(s.record.nodes), bindings: len(s.bindings)}
	s.bind(tag[nameEnd:])
	prefix, name, qualified := bytes.Cut(tag[:nameEnd], []byte(":"))
	if !qualified {
		prefix, name = nil, prefix
	}
	switch {
	case len(name) == 0:
		return Bad("an XML element has no name")
	case len(s.bindings) > maxNamespaces || len(s.record.nodes) == maxRecordNodes:
		return Bad("an entry has too many XML elements or namespaces")
	case len(s.open) == 0:
		s.root = string(name)
	default:
		s.record.nodes = append(s.record.nodes, node{space: s.resolve(prefix), name: s.intern(name), textFrom: len(s.record.text)})
	}
	s.open = append(s.open, opened)
	if empty {
		return s.endElement()
	}
	return nil
}

func (s *scanner) endElement() error {
	if len(s.open) == 0 {
		return Bad("the reply is not XML")
	}
	closed := s.open[len(s.open)-1]
	s.open, s.bindings = s.open[:len(s.open)-1], s.bindings[:closed.bindings]
	if len(s.open) == 0 {
		return nil
	}
	n := &s.record.nodes[closed.node]
	n.textTo, n.end = len(s.record.text), len(s.record.nodes)
	if len(s.open) > 1 {
		return nil
	}
	if s.records++; s.records > MaxRecords {
		return Bad("more than " + strconv.Itoa(MaxRecords) + " entries")
	}
	err := s.visit(Element{&s.record, 0})
	s.record.nodes, s.record.text = s.record.nodes[:0], s.record.text[:0]
	s.recordAt = s.total - int64(len(s.buf)-s.pos)
	return err
}

// bind notes the namespace declarations among a tag's attributes.
func (s *scanner) bind(attributes []byte) {
	for len(s.bindings) <= maxNamespaces {
		name, rest, _ := bytes.Cut(attributes, []byte("="))
		if rest = bytes.TrimSpace(rest); len(rest) == 0 {
			return
		}
		var value []byte
		value, attributes, _ = bytes.Cut(rest[1:], rest[:1])
		if prefix, ok := bytes.CutPrefix(bytes.TrimSpace(name), []byte("xmlns")); ok && (len(prefix) == 0 || prefix[0] == ':') {
			if bytes.IndexByte(value, '&') >= 0 {
				value = appendUnescaped(nil, value)
			}
			s.bindings = append(s.bindings, binding{s.intern(bytes.TrimPrefix(prefix, []byte(":"))), s.intern(value)})
		}
	}
}

// resolve takes an undeclared prefix for no namespace.
func (s *scanner) resolve(prefix []byte) string {
	for i := len(s.bindings) - 1; i >= 0; i-- {
		if s.bindings[i].prefix == string(prefix) {
			return s.bindings[i].space
		}
	}
	return ""
}

func (s *scanner) intern(name []byte) string {
	known, ok := s.known[string(name)]
	if !ok {
		if known = string(name); len(s.known) < maxKnownNames && len(known) < 256 {
			s.known[known] = known
		}
	}
	return known
}

// until consumes the input through delimiter, and returns what came before it.
func (s *scanner) until(delimiter string) ([]byte, error) {
	for searched := 0; ; {
		rest := s.buf[s.pos:]
		if i := bytes.Index(rest[searched:], []byte(delimiter)); i >= 0 {
			s.pos += searched + i + len(delimiter)
			return rest[:searched+i], nil
		}
		searched = max(0, len(rest)-len(delimiter)+1)
		if err := s.need(len(rest) + 1); err != nil {
			return nil, err
		}
	}
}

// tag is until(">"), but passes over one inside an attribute's value.
func (s *scanner) tag() ([]byte, error) {
	var quote byte
	for i := 0; ; {
		rest := s.buf[s.pos:]
		for ; i < len(rest); i++ {
			switch b := rest[i]; {
			case quote != 0:
				if b == quote {
					quote = 0
				}
			case b == '>':
				s.pos += i + 1
				return rest[:i], nil
			case b == '"' || b == '\'':
				quote = b
			}
		}
		if err := s.need(i + 1); err != nil {
			return nil, err
		}
	}
}

// need reads until n bytes are unread. It invalidates the slices that until and tag returned.
func (s *scanner) need(n int) error {
	const fullSpeed = 64 << 10
	for len(s.buf)-s.pos < n {
		if s.total > maxXMLBytes {
			return Bad("the XML is longer than 2 GiB")
		}
		if s.total-s.recordAt > maxRecordBytes {
			return Bad("one entry is longer than 4 MiB")
		}
		unread := s.buf[s.pos:]
		if len(unread) > cap(s.buf)/2 || (cap(s.buf) < fullSpeed && s.total >= int64(cap(s.buf))) {
			s.buf = make([]byte, 0, 2*cap(s.buf))
		}
		s.buf, s.pos = append(s.buf[:0], unread...), 0
		got, err := s.in.Read(s.buf[len(s.buf):cap(s.buf)])
		s.buf, s.total = s.buf[:len(s.buf)+got], s.total+int64(got)
		if err == io.EOF && got == 0 {
			return ErrCutShort
		} else if err != nil && err != io.EOF {
			return err
		}
	}
	return nil
}

// The ways in which a document can end badly.
var (
	ErrCutShort   = Bad("the XML ends early")
	ErrAbandoned  = Bad("the server failed partway through the XML")
	ErrUnfinished = Bad("the reply breaks off after the XML")
)

// appendUnescaped keeps an "&" that begins no reference, as some servers leave it bare.
func appendUnescaped(out, text []byte) []byte {
	const longestReference = len("#x0010FFFF;")
	for {
		before, rest, found := bytes.Cut(text, []byte("&"))
		if out = append(out, before...); !found {
			return out
		}
		name, _, closed := bytes.Cut(rest[:min(len(rest), longestReference)], []byte(";"))
		if r := reference(string(name)); closed && r >= 0 {
			out, text = utf8.AppendRune(out, r), rest[len(name)+1:]
		} else {
			out, text = append(out, '&'), rest
		}
	}
}

// reference returns the character that &name; stands for, or -1.
func reference(name string) rune {
	switch name {
	case "amp":
		return '&'
	case "lt":
		return '<'
	case "gt":
		return '>'
	case "quot":
		return '"'
	case "apos":
		return '\''
	}
	if len(name) < 2 || name[0] != '#' {
		return -1
	}
	digits, base := name[1:], 10
	if digits[0] == 'x' {
		digits, base = digits[1:], 16
	}
	code, err := strconv.ParseUint(digits, base, 21)
	if err != nil {
		return -1
	}
	return rune(code)
}
