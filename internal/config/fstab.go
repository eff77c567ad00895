package config

import (
	"errors"
	"fmt"
	"io/fs"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// FstabLine is a davfs line of fstab.
type FstabLine struct {
	Number int
	// Request is what mount(8) would ask of mount.davfs.
	Request Request
}

// ForUsers reports whether anyone but root may mount it.
func (f FstabLine) ForUsers() bool {
	return slices.ContainsFunc(splitOptions(f.Request.Options), func(option string) bool { return option == "user" || option == "users" })
}

// FindInFstab returns the first davfs line for dir, a real path, or nil.
func FindInFstab(host Host, fstab, dir string) (*FstabLine, error) {
	file, err := readTextFile(fstab)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	if err != nil {
		return nil, fmt.Errorf("cannot read fstab: %w", err)
	}
	for i, text := range strings.Split(file.text, "\n") {
		fields := strings.FieldsFunc(text, func(r rune) bool { return r == ' ' || r == '\t' })
		if len(fields) < 3 || strings.HasPrefix(fields[0], "#") || fields[2] != "davfs" && fields[2] != "fuse.davfs" {
			continue
		}
		for i := range fields {
			fields[i] = unescapeFstab(fields[i])
		}
		if host.leadsTo(fields[1], dir) {
			options := slices.Clip(fields[3:min(len(fields), 4)])
			return &FstabLine{i + 1, Request{URL: fields[0], Dir: dir, Options: options, Helper: true}}, nil
		}
	}
	return nil, nil
}

var fstabEscape = regexp.MustCompile(`\\[0-3][0-7][0-7]`)

func unescapeFstab(field string) string {
	return fstabEscape.ReplaceAllStringFunc(field, func(escape string) string {
		code, _ := strconv.ParseUint(escape[1:], 8, 8)
		return string([]byte{byte(code)})
	})
}
