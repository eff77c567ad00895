package journal

import (
	"errors"
	"fmt"
	"os"
	"path"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/fs/meta"
)

const (
	maxNameBytes = 255
	// maxConflictNames bounds the search for a free name.
	maxConflictNames = 20
)

// besideOnConflict runs a step that puts something at the entry's path. If someone else's version
// is there, the entry is redirected to a new name beside it. That is stored first, so that a
// replay makes no second copy.
func (d *delivery) besideOnConflict(step func() error) error {
	e := d.e
	plain := false
	for try := 1; ; try++ {
		err := step()
		if e.conflictOf != "" && !plain && errors.Is(err, davclient.ErrBadName) {
			plain, try, err = true, 1, ErrConflict
		}
		heldByAnother := e.offline && e.conflictOf == "" && errors.Is(err, davclient.ErrLocked)
		if !errors.Is(err, ErrConflict) && !heldByAnother || errors.Is(err, errBaseGone) || try > maxConflictNames {
			return err
		}
		if e.blob != nil && e.blob.Partial() && !e.blob.Dropped() {
			return errBaseGone
		}
		d.update(func() {
			if e.conflictOf == "" {
				e.conflictOf, e.meta, e.replaces = e.path, e.metaAsNewFile(), e.takesName()
			}
			dir, name := davpath.Split(e.conflictOf)
			host, _ := os.Hostname()
			e.path = davpath.Join(dir, conflictName(name, time.Now(), host, try, plain || belongsToAProgram(dir)))
			e.target.Version, e.target.Placeholder, e.attempted = nil, false, false
			if e.detour == e.from {
				e.detour = ""
			}
		})
		d.inDoubt, d.mustLook, d.rewritten = false, false, false
	}
}

// takesName reports whether the task saves a file other than the one, if any, that has its path.
func (t *task) takesName() bool {
	return t.op == Put && (t.replaces || t.conflictOf == "" && (t.target.Version == nil || t.target.Placeholder))
}

// metaAsNewFile is the task's change, plus the mode and owner of the file that it saves.
func (t *task) metaAsNewFile() meta.Change {
	if t.op != Put || t.target.Version == nil || t.replaces || t.target.Placeholder {
		return t.meta
	}
	var had meta.Change
	base := meta.Of(*t.target.Version)
	if base.HasMode {
		had.Mode = &meta.Mode{Bits: base.Mode}
	}
	if base.Owner != (meta.Owner{}) {
		had.User, had.Group = &base.Owner.User, &base.Owner.Group
	}
	return had.Then(t.meta)
}

// reportConflict turns a delivery that succeeded under a conflict name into the error that it is.
func (d *delivery) reportConflict() error {
	if d.e.conflictOf == "" {
		return nil
	}
	_, d.result.ConflictName = davpath.Split(d.e.path)
	return fmt.Errorf("%w; %w %q", ErrConflict, ErrStoredBeside, d.e.path)
}

// belongsToAProgram reports whether a folder is in a hidden one, or in a bare git repository.
// git stops working at a name with a space below refs.
func belongsToAProgram(dir string) bool {
	return slices.ContainsFunc([]string{"/.", ".git/", "/refs/heads/", "/refs/tags/", "/refs/remotes/", "/refs/notes/"},
		func(mark string) bool { return strings.Contains("/"+dir+"/", mark) })
}

// conflictName returns "name (conflict DATE HOST).ext". A plain one is "name-conflict-DATE-HOST.ext",
// for a server that mangles brackets, and for folders whose programs may choke on them.
func conflictName(name string, when time.Time, host string, try int, plain bool) string {
	const maxExtension = 16
	ext := path.Ext(name)
	if ext == name || len(ext) > maxExtension {
		ext = ""
	}
	host, _, _ = strings.Cut(host, ".")
	mark := " (conflict " + when.Format("2006-01-02 150405") + " " + host
	if try > 1 {
		mark += fmt.Sprintf(" %d", try)
	}
	if mark += ")"; plain {
		mark = "-" + strings.Join(strings.FieldsFunc(mark, func(r rune) bool { return r > unicode.MaxASCII || !unicode.IsLetter(r) && !unicode.IsDigit(r) }), "-")
	}
	mark += ext
	stem := strings.TrimSuffix(name, ext)
	for len(stem)+len(mark) > maxNameBytes {
		_, size := utf8.DecodeLastRuneInString(stem)
		stem = stem[:len(stem)-size]
	}
	return stem + mark
}
