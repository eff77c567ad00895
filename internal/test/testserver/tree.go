package testserver

import (
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/davfs/davfs/internal/test/testenv"
)

// Tree maps the path of each file to its content. A folder's path ends in a
// slash and maps to "".
type Tree map[string]string

// Tree returns all that the server holds, less its own bookkeeping files.
func (s *Server) Tree(t testing.TB) Tree {
	t.Helper()
	return s.Subtree(t, "")
}

// Subtree is [Server.Tree] below a folder, whose path ends in a slash.
func (s *Server) Subtree(t testing.TB, folder string) Tree {
	t.Helper()
	if s.DataDir != "" {
		return ReadTree(t, s.Local(folder))
	}
	tree := Tree{}
	for _, path := range s.listed(t, folder) {
		content := ""
		if !strings.HasSuffix(path, "/") {
			content = s.Get(t, path)
		}
		tree[strings.TrimPrefix(path, folder)] = content
	}
	return tree
}

// listed returns every path below a folder that the server's listings show.
func (s *Server) listed(t testing.TB, folder string) []string {
	t.Helper()
	names, err := s.Client.List(folder)
	testenv.Check(t, err)
	var paths []string
	for _, name := range names {
		paths = append(paths, folder+name)
		if strings.HasSuffix(name, "/") {
			paths = append(paths, s.listed(t, folder+name)...)
		}
	}
	return paths
}

// ReadTree reads a local folder or a mount. A symlink maps to "-> target".
func ReadTree(t testing.TB, dir string) Tree {
	t.Helper()
	tree := Tree{}
	testenv.Check(t, filepath.WalkDir(dir, func(name string, entry fs.DirEntry, err error) error {
		if err != nil || name == dir {
			return err
		}
		path := strings.TrimPrefix(name, dir+"/")
		switch {
		case entry.Name() == ".DAV": // Apache's properties
			return fs.SkipDir
		case entry.Name() == ".sabredav":
		case entry.IsDir():
			tree[path+"/"] = ""
		case entry.Type() == fs.ModeSymlink:
			target, err := os.Readlink(name)
			tree[path] = "-> " + target
			return err
		default:
			content, err := os.ReadFile(name)
			tree[path] = string(content)
			return err
		}
		return nil
	}))
	return tree
}

// Diff describes how tree differs from want, a line for each path; it is empty
// if they are equal.
func (tree Tree) Diff(want Tree) string {
	both := Tree{}
	maps.Copy(both, tree)
	maps.Copy(both, want)
	var lines []string
	for _, path := range slices.Sorted(maps.Keys(both)) {
		got, present := tree[path]
		wanted, expected := want[path]
		switch {
		case !present:
			lines = append(lines, fmt.Sprintf("%q is missing", path))
		case !expected:
			lines = append(lines, fmt.Sprintf("%q should not be there (%d bytes)", path, len(got)))
		case got != wanted:
			lines = append(lines, fmt.Sprintf("%q has %d bytes %.40q, want %d bytes %.40q", path, len(got), got, len(wanted), wanted))
		}
	}
	return strings.Join(lines, "\n")
}
