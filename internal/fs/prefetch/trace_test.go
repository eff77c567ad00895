package prefetch

import (
	"compress/gzip"
	"io"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/davpath"
)

// call is one step of a program.
type call struct {
	// kind is a letter of testdata/record, h to read a file's head alone, or p to pause.
	kind  byte
	path  string
	pause time.Duration
}

type program []call

func rest(d time.Duration) program { return program{{kind: 'p', pause: d}} }

func calls(kind byte, paths ...string) (p program) {
	for _, path := range paths {
		p = append(p, call{kind: kind, path: path})
	}
	return p
}

// within keeps the calls that are about one of the folders.
func (p program) within(folders ...string) program {
	return slices.DeleteFunc(slices.Clone(p), func(c call) bool {
		return !slices.ContainsFunc(folders, func(folder string) bool { return davpath.Within(c.path, folder) })
	})
}

// pausing puts a pause after every so many calls.
func (p program) pausing(every int, d time.Duration) (paused program) {
	for part := range slices.Chunk(p, every) {
		paused = slices.Concat(paused, part, rest(d))
	}
	return paused
}

// shared deals the calls out to workers, so many at a time, as xargs -P does.
func (p program) shared(workers, each int) []program {
	shares := make([]program, workers)
	for i, c := range p {
		shares[i/each%workers] = append(shares[i/each%workers], c)
	}
	return shares
}

// tree is what a server has: the members of each folder.
type tree map[string][]davclient.Resource

func (t tree) add(path string, size int64, isDir bool) {
	dir, name := davpath.Split(path)
	if _, known := t[dir]; !known && dir != "" {
		t.add(dir, 0, true)
	}
	if t[dir] = append(t[dir], davclient.Resource{Name: name, Size: size, Dir: isDir, ETag: "1"}); isDir {
		t[path] = nil
	}
}

// recording is a real tree, and what real programs used of it.
type recording struct {
	tree     tree
	programs map[string]program
}

func load(t *testing.T, name string) recording {
	t.Helper()
	check := func(err error) {
		if err != nil {
			t.Fatal(err)
		}
	}
	file, err := os.Open(name)
	check(err)
	defer file.Close()
	unpacked, err := gzip.NewReader(file)
	check(err)
	text, err := io.ReadAll(unpacked)
	check(err)

	r := recording{tree{}, map[string]program{}}
	var paths, names []string
	for line := range strings.Lines(string(text)) {
		fields := strings.SplitN(strings.TrimSuffix(line, "\n"), " ", 3)
		if fields[0] == "program" {
			for step := range strings.FieldsSeq(fields[2]) {
				number, err := strconv.Atoi(step[1:])
				check(err)
				r.programs[fields[1]] = append(r.programs[fields[1]], call{kind: step[0], path: paths[number]})
			}
			continue
		}
		depth, err := strconv.Atoi(fields[0])
		check(err)
		size, _ := strconv.ParseInt(fields[1], 10, 64)
		names = append(names[:depth], fields[2])
		paths = append(paths, strings.Join(names, "/"))
		r.tree.add(paths[len(paths)-1], size, fields[1] == "-")
	}
	return r
}
