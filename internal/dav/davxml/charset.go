package davxml

import (
	"bufio"
	"bytes"
	"io"
	"mime"
	"regexp"
	"strings"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/ianaindex"
	"golang.org/x/text/encoding/unicode"
)

var declaredEncoding = regexp.MustCompile(`^\s*<\?xml[^>]*\sencoding\s*=\s*["']([^"']+)`)

// IsUTF8 reports whether a character set's label needs no decoding.
func IsUTF8(label string) bool {
	return strings.EqualFold(label, "utf-8") || strings.EqualFold(label, "utf8")
}

// LookupCharset returns nil for a label that it does not know.
func LookupCharset(label string) encoding.Encoding {
	if charset, _ := ianaindex.IANA.Encoding(label); charset != nil {
		return charset
	}
	charset, _ := htmlindex.Get(label)
	return charset
}

// asUTF8 converts an XML document from the encoding that its first bytes, its declaration or
// its Content-Type give, in that order of trust.
func asUTF8(r io.Reader, contentType string) (io.Reader, error) {
	const headSize = 128
	body := bufio.NewReaderSize(r, headSize)
	head, err := body.Peek(headSize)
	if err != nil && err != io.EOF {
		return nil, err
	}
	begins := func(prefix string) bool { return bytes.HasPrefix(head, []byte(prefix)) }
	switch {
	case begins("\xef\xbb\xbf"):
		return body, nil
	case begins("\xff\xfe"), begins("<\x00"):
		return unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewDecoder().Reader(body), nil
	case begins("\xfe\xff"), begins("\x00<"):
		return unicode.UTF16(unicode.BigEndian, unicode.UseBOM).NewDecoder().Reader(body), nil
	}
	var label string
	if match := declaredEncoding.FindSubmatch(head); match != nil {
		label = string(match[1])
	} else if _, params, err := mime.ParseMediaType(contentType); err == nil {
		label = params["charset"]
	}
	// A document that reads as ASCII so far is not UTF-16, whatever it says.
	if label != "" && !strings.HasPrefix(strings.ToLower(label), "utf") {
		if charset := LookupCharset(label); charset != nil {
			return charset.NewDecoder().Reader(body), nil
		}
	}
	return body, nil
}
