package config

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"
	"syscall"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const maxFileSize = 1 << 20

// textFile is a decoded configuration file, with who may change it.
type textFile struct {
	path, text string
	owner      uint32
	mode       fs.FileMode
}

// line is the fields of one line that has any.
type line struct {
	number int
	fields []string
	// cut means that a comment starts inside a word without quotes.
	cut bool
}

func readTextFile(path string) (textFile, error) {
	f, err := os.Open(path)
	if err != nil {
		return textFile{}, err
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return textFile{}, err
	}
	data, err := io.ReadAll(io.LimitReader(f, maxFileSize+1))
	if err != nil {
		return textFile{}, err
	}
	if len(data) > maxFileSize {
		return textFile{}, fmt.Errorf("%s is over 1 MiB, so it is no configuration file; check the path", path)
	}
	return textFile{path: path, text: decode(data), owner: owner(info), mode: info.Mode()}, nil
}

func owner(info fs.FileInfo) uint32 {
	if stat, ok := info.Sys().(*syscall.Stat_t); ok {
		return stat.Uid
	}
	return 0
}

// decode undoes what editors do to a file: UTF-16, a byte-order mark and foreign line ends.
// Bytes of a legacy code page stay as they are, which is how davfs2 sent them.
func decode(data []byte) string {
	var unmarked transform.Transformer = transform.Nop
	switch {
	case len(data) < 2:
	case data[0] != 0 && data[1] == 0:
		unmarked = unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM).NewDecoder()
	case data[0] == 0 && data[1] != 0:
		unmarked = unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM).NewDecoder()
	}
	if decoded, _, err := transform.Bytes(unicode.BOMOverride(unmarked), data); err == nil {
		data = decoded
	}
	return strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(string(data))
}

// lines splits the file by davfs2's rules. An error names the line and never quotes it.
func (f textFile) lines() ([]line, error) {
	var lines []line
	for i, text := range strings.Split(f.text, "\n") {
		// Joining files leaves byte-order marks at the start of later lines.
		ln, err := splitFields(strings.TrimLeft(text, "\ufeff"))
		if err != nil {
			return nil, f.errorAt(i+1, err)
		}
		if ln.number = i + 1; len(ln.fields) > 0 {
			lines = append(lines, ln)
		}
	}
	return lines, nil
}

func (f textFile) errorAt(number int, err error) error {
	return fmt.Errorf("%s:%d: %w", f.path, number, err)
}

func splitFields(text string) (ln line, err error) {
	if strings.Contains(text, "\x00") {
		return line{}, errors.New("the line holds a NUL byte; save the file as UTF-8 text")
	}
	for {
		text = strings.TrimLeft(text, " \t")
		if text == "" || text[0] == '#' {
			// A password may also start with the mark.
			ln.cut = ln.cut || len(ln.fields) == 2 && len(text) > 1 && text[1] != ' '
			return ln, nil
		}
		field, rest, err := cutField(text)
		if err != nil {
			return line{}, err
		}
		if ln.fields = append(ln.fields, field); len(ln.fields) > 3 {
			return line{}, errors.New("more than three fields; put a value with spaces in double quotes")
		}
		ln.cut, text = text[0] != '"' && strings.HasPrefix(rest, "#"), rest
	}
}

func cutField(text string) (field, rest string, err error) {
	const fieldEnds = " \t#"
	if text[0] == '"' {
		return cutQuoted(text, fieldEnds)
	}
	var word []byte
	for i := 0; i < len(text); i++ {
		switch c := text[i]; {
		case strings.IndexByte(fieldEnds, c) >= 0:
			return string(word), text[i:], nil
		case c == '"':
			return "", "", errors.New(`a double quote inside a word; write it as \"`)
		case c == '\\':
			if i++; i == len(text) || !strings.ContainsRune(" \t#\\\"", rune(text[i])) {
				return "", "", errors.New(`a lone backslash; write it as \\ or put the value in double quotes`)
			}
		}
		word = append(word, text[i])
	}
	return string(word), "", nil
}

// cutQuoted takes a quoted value, which must be followed by one of ends or by nothing.
func cutQuoted(text, ends string) (field, rest string, err error) {
	var word []byte
	for i := 1; i < len(text); i++ {
		last := i+1 == len(text)
		switch {
		case text[i] == '"' && (last || strings.IndexByte(ends, text[i+1]) >= 0):
			return string(word), text[i+1:], nil
		case text[i] == '"':
			return "", "", errors.New(`text follows a closing quote; write a quote inside a value as \"`)
		case text[i] == '\\' && !last && (text[i+1] == '"' || text[i+1] == '\\'):
			i++
		}
		word = append(word, text[i])
	}
	return "", "", errors.New("a double quote is not closed; add the closing one")
}
