package model_test

import (
	"errors"
	"os"
	"path"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
	"pgregory.net/rapid"
)

// TestTree does random operations on a few names that collide, with files held open across them.
func TestTree(t *testing.T) {
	inBothModes(t, func(t *testing.T, w *world) {
		rapid.Check(t, func(t *rapid.T) {
			seed := seedTree()
			r := w.begin(t, seed[:rapid.IntRange(0, len(seed)).Draw(t, "seeded")]...)
			defer r.end()
			actions := map[string]func(*rapid.T){}
			for name, draw := range (treeDrawer{r.model}).steps() {
				actions[name] = func(t *rapid.T) { r.apply(t, draw(t)) }
			}
			t.Repeat(actions)
			r.finish(t)
		})
	})
}

// seedTree is what the server holds before the mount has seen any of it.
func seedTree() []step {
	return []step{writeFile("a", 300_000), mkdir("b", 0o755), writeFile("b/a", 10), mkdir("b/b", 0o755), writeFile("b/b/c", 5000)}
}

// treeDrawer looks at the model, so that most steps name something that exists.
type treeDrawer struct{ model *side }

func oneOf[T int | int64 | uint32 | string](t *rapid.T, values ...T) T {
	return rapid.SampledFrom(values).Draw(t, "")
}

func (d treeDrawer) names(t *rapid.T, keep func(os.FileMode) bool) []string {
	entries, err := walk(d.model.root)
	if err != nil {
		t.Fatal(err)
	}
	var names []string
	for _, e := range entries {
		if keep(e.mode) {
			names = append(names, e.name)
		}
	}
	return names
}

// anyName may exist or not. Now and then its parent is a symlink, a file or missing.
func (d treeDrawer) anyName(t *rapid.T) string {
	parents := slices.DeleteFunc(d.names(t, os.FileMode.IsDir), func(name string) bool { return strings.Count(name, "/") > 1 })
	parents = slices.Concat([]string{"", ""}, parents, parents, []string{"c"})
	return path.Join(oneOf(t, parents...), oneOf(t, "a", "b", "c"))
}

func (d treeDrawer) likely(t *rapid.T, keep func(os.FileMode) bool) string {
	if names := d.names(t, keep); len(names) > 0 && rapid.IntRange(0, 9).Draw(t, "stray") < 9 {
		return oneOf(t, names...)
	}
	return d.anyName(t)
}

func (d treeDrawer) existing(t *rapid.T) string {
	return d.likely(t, func(os.FileMode) bool { return true })
}
func (d treeDrawer) file(t *rapid.T) string   { return d.likely(t, os.FileMode.IsRegular) }
func (d treeDrawer) folder(t *rapid.T) string { return d.likely(t, os.FileMode.IsDir) }

func anySlot(t *rapid.T) int { return rapid.IntRange(0, slots-1).Draw(t, "slot") }

// usedSlot skips the step if no slot is in use.
func usedSlot(t *rapid.T, used func(slot int) bool) int {
	var candidates []int
	for slot := range slots {
		if used(slot) {
			candidates = append(candidates, slot)
		}
	}
	if len(candidates) == 0 {
		t.SkipNow()
	}
	return oneOf(t, candidates...)
}

func (d treeDrawer) steps() map[string]func(*rapid.T) step {
	slot := func(t *rapid.T) int { return usedSlot(t, func(slot int) bool { return d.model.files[slot] != nil }) }
	size := func(t *rapid.T) int { return oneOf(t, 1, 0, 10, 5000, 200_000) }
	offset := func(t *rapid.T) int64 { return oneOf[int64](t, 0, 5, 4096, 250_000) }
	mode := func(t *rapid.T) uint32 { return oneOf[uint32](t, 0o644, 0o600, 0o755, 0o444) }
	attribute := func(t *rapid.T) string { return oneOf(t, xattrNames()...) }
	steps := map[string]func(*rapid.T) step{
		"mkdir":     func(t *rapid.T) step { return mkdir(d.anyName(t), oneOf[uint32](t, 0o755, 0o700)) },
		"rmdir":     func(t *rapid.T) step { return rmdir(d.folder(t)) },
		"unlink":    func(t *rapid.T) step { return unlink(d.existing(t)) },
		"rename":    func(t *rapid.T) step { return rename(d.existing(t), d.anyName(t)) },
		"replace":   func(t *rapid.T) step { return rename(d.file(t), d.file(t)) },
		"moveDir":   func(t *rapid.T) step { return rename(d.folder(t), d.anyName(t)) },
		"noReplace": func(t *rapid.T) step { return renameNoReplace(d.existing(t), d.anyName(t)) },
		"symlink":   func(t *rapid.T) step { return symlink(oneOf(t, "a", "b", "b/c"), d.anyName(t)) },
		"readlink":  func(t *rapid.T) step { return readlink(d.existing(t)) },
		"lstat":     func(t *rapid.T) step { return lstat(d.anyName(t)) },
		"readdir":   func(t *rapid.T) step { return readdir(path.Dir(d.anyName(t))) },
		"readFile":  func(t *rapid.T) step { return readFile(d.file(t)) },
		"writeFile": func(t *rapid.T) step { return writeFile(d.anyName(t), size(t)) },
		"copyFile":  func(t *rapid.T) step { return copyFile(d.file(t), d.anyName(t)) },
		"truncate":  func(t *rapid.T) step { return truncate(d.file(t), offset(t)) },
		"chmod":     func(t *rapid.T) step { return chmod(d.existing(t), mode(t)) },
		"utimes":    func(t *rapid.T) step { return utimes(d.existing(t), oneOf[int64](t, 1e18, 1e18+123456789, 0)) },
		"wholeTree": func(*rapid.T) step { return wholeTree() },
		"open":      func(t *rapid.T) step { return open(anySlot(t), d.file(t), oneOf(t, "rw", "r", "w", "wa", "rwt")) },
		"create":    func(t *rapid.T) step { return open(anySlot(t), d.anyName(t), oneOf(t, "rwc", "wcx", "wct", "rc")) },
		"close":     func(t *rapid.T) step { return closeFile(slot(t)) },
		"pread":     func(t *rapid.T) step { return pread(slot(t), offset(t), size(t)) },
		"pwrite":    func(t *rapid.T) step { return pwrite(slot(t), offset(t), size(t)) },
		"ftruncate": func(t *rapid.T) step { return ftruncate(slot(t), offset(t)) },
		"fchmod":    func(t *rapid.T) step { return fchmod(slot(t), mode(t)) },
		"fstat":     func(t *rapid.T) step { return fstat(slot(t)) },
		"fsync":     func(t *rapid.T) step { return fsync(slot(t)) },
		"dropPages": func(t *rapid.T) step { return dropPages(slot(t)) },
	}
	if _, err := unix.Getxattr(d.model.root, "user.k", nil); !errors.Is(err, unix.ENOTSUP) {
		steps["setxattr"] = func(t *rapid.T) step {
			return setxattr(d.existing(t), attribute(t), oneOf(t, 0, 20), oneOf(t, 0, 0, unix.XATTR_CREATE, unix.XATTR_REPLACE))
		}
		steps["removexattr"] = func(t *rapid.T) step { return removexattr(d.existing(t), attribute(t)) }
		steps["xattrs"] = func(t *rapid.T) step { return xattrs(d.existing(t)) }
	}
	return steps
}
