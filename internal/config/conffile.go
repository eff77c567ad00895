package config

import (
	"errors"
	"fmt"
	"strings"
)

// applyFile applies the general part of a davfs2.conf and the section for this mount point.
func (l *loader) applyFile(file textFile) error {
	lines, err := file.lines()
	if err != nil {
		return err
	}
	applies := true
	for _, ln := range lines {
		if strings.HasPrefix(ln.fields[0], "[") {
			dir, closed := strings.CutSuffix(ln.fields[0][1:], "]")
			if !closed || len(ln.fields) > 1 {
				return file.errorAt(ln.number, errors.New(`write a section as [/mount/point], or as "[/mount point]" if it has spaces`))
			}
			applies = l.isMountPoint(dir)
			continue
		}
		if !applies {
			continue
		}
		if err := l.applyLine(file, ln); err != nil {
			return file.errorAt(ln.number, err)
		}
		l.checkEncoding(file, ln)
	}
	return nil
}

func (l *loader) applyLine(file textFile, ln line) error {
	name, values := ln.fields[0], ln.fields[1:]
	s, known := l.table[name]
	switch {
	case isRetired(name):
		return nil
	case strings.Contains(name, "=") || (len(values) == 2 && values[0] == "="):
		return errors.New("write the name and its value with a space between them, without =")
	case !known && strings.ContainsAny(name, "/:"):
		return errors.New("this looks like credentials; move the line to the secrets file")
	case !known:
		return l.table.unknown(name)
	case name == "conf":
		return errors.New("one file cannot name another; give conf with -o")
	case s.trusted && (file.mode&0o022 != 0 || (file.owner != 0 && file.owner != l.host.UID)):
		return fmt.Errorf("%s is refused in a file that others can change; make it yours and run chmod go-w on it", name)
	case s.value.pair && len(values) == 2:
		values = []string{strings.TrimSuffix(values[0], ":") + ":" + values[1]}
	case s.value.optional && len(values) == 0:
		values = []string{"1"}
	}
	if len(values) != 1 {
		return fmt.Errorf("%s takes one value (%s); put a value with spaces in double quotes", name, s.value.form)
	}
	err := s.value.set(values[0])
	if err == nil {
		return nil
	}
	digits := strings.TrimSuffix(values[0], strings.TrimLeft(values[0], "0123456789"))
	if s.value.numeric && s.value.set(digits) == nil {
		l.warn(file.errorAt(ln.number, fmt.Errorf("%s %q is read as %s; %w", name, values[0], digits, err)))
		return nil
	}
	return fmt.Errorf("bad value for %s: %w", name, err)
}

func (l *loader) isMountPoint(path string) bool {
	return l.config.Dir != "" && l.host.leadsTo(path, l.config.Dir)
}
