package davxml

import (
	"encoding/xml"
	"io"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
)

// FuzzXML holds the scanner against encoding/xml, on what that accepts, and against itself when
// the input arrives a byte at a time.
func FuzzXML(f *testing.F) {
	f.Add(`<?xml version="1.0"?><!-- c --><D:multistatus xmlns:D="DAV:" a='>'><D:response><D:getetag>W/"3-&#x36;"</D:getetag>` +
		`<meta xmlns="urn:x-davfs:"><![CDATA[<m>]]></meta></D:response></D:multistatus>`)
	f.Add(`<a><b>x &amp; &#65;<c/>y</b><d xmlns="n" e="&lt;"></d></a>`)
	f.Fuzz(func(t *testing.T, document string) {
		scan := func(r io.Reader) (texts []string, err error) {
			_, err = Parse(r, "", func(e Element) error {
				texts = append(texts, string(e.RawText()))
				return nil
			})
			return texts, err
		}
		whole, err := scan(strings.NewReader(document))
		if piecemeal, _ := scan(iotest.OneByteReader(strings.NewReader(document))); !slices.Equal(whole, piecemeal) {
			t.Fatalf("read whole: %q; in pieces: %q", whole, piecemeal)
		}
		// The two differ by design on line ends, directives and encodings.
		plain := strings.NewReplacer("<!--", "", "<![CDATA[", "").Replace(document)
		if err != nil || strings.Contains(plain, "<!") || strings.ContainsAny(document, "\r\x00") || strings.Contains(document, "encoding") {
			return
		}
		if want, ok := textsByStandardLibrary(document); ok && !slices.Equal(whole, want) {
			t.Fatalf("got %q, want %q", whole, want)
		}
	})
}

func textsByStandardLibrary(document string) (texts []string, ok bool) {
	decoder := xml.NewDecoder(strings.NewReader(document))
	for depth := 0; ; {
		token, err := decoder.Token()
		if err != nil {
			return nil, false
		}
		switch token := token.(type) {
		case xml.StartElement:
			if depth++; depth == 2 {
				texts = append(texts, "")
			}
		case xml.EndElement:
			if depth--; depth == 0 {
				return texts, true
			}
		case xml.CharData:
			if depth >= 2 {
				texts[len(texts)-1] += string(token)
			}
		}
	}
}
