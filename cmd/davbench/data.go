package main

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"time"
)

const (
	kib = 1 << 10
	mib = 1 << 20
	gib = 1 << 30
)

// dataset is a tree of files. Parents come before their children.
type dataset struct {
	folders []string
	// perFolder files are in each of the folders but the first, or in that one if it is alone.
	perFolder int
	size      func(i int) int64
	// hollow files have a size but no blocks, for rows that never read them.
	hollow bool
	// found are files besides those. With source, they are copied from that folder and not made up.
	found  []file
	source string
	// finish, if set, is run in the tree once it has been made.
	finish []string
}

type file struct {
	path string
	size int64
}

const (
	treeName = "tree"
	// loneFile is the path of oneFile's file.
	loneFile = treeName + "/f000000"
)

func oneFile(size int64) dataset { return flat(1, size) }

func flat(files int, size int64) dataset {
	return dataset{folders: []string{treeName}, perFolder: files, size: func(int) int64 { return size }}
}

// nested has top folders, each with below folders in it.
func nested(top, below, perFolder int, size int64) dataset {
	d := flat(perFolder, size)
	for i := range top {
		parent := fmt.Sprintf("%s/d%03d", treeName, i)
		d.folders = append(d.folders, parent)
		for j := range below {
			d.folders = append(d.folders, fmt.Sprintf("%s/d%03d", parent, j))
		}
	}
	return d
}

// chain has one file, in the last of that many folders within each other.
func chain(depth int) dataset {
	d := dataset{folders: []string{treeName}}
	for len(d.folders) < depth {
		d.folders = append(d.folders, d.folders[len(d.folders)-1]+"/d")
	}
	d.found = []file{{d.folders[depth-1] + "/f", 4 * kib}}
	return d
}

// realTree is the folders and regular files of a local tree, as far as they can be read.
func realTree(source string) dataset {
	d := dataset{source: source}
	_ = fs.WalkDir(os.DirFS(source), ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil {
			return nil //nolint:nilerr // a row over a tree that is missing says so when it is run
		}
		if info, err := entry.Info(); entry.IsDir() {
			d.folders = append(d.folders, path.Join(treeName, name))
		} else if err == nil && info.Mode().IsRegular() {
			d.found = append(d.found, file{path.Join(treeName, name), info.Size()})
		}
		return nil
	})
	return d
}

// asRepository commits the tree to a git repository in it.
func (d dataset) asRepository() dataset {
	d.finish = []string{"sh", "-ec", "git init -q; git add .; git -c user.name=a -c user.email=a@example.com commit -qm all; git gc -q"}
	return d
}

// forListing gives the files differing sizes, so that a wrong one shows, and no content.
func (d dataset) forListing() dataset {
	d.size, d.hollow = func(i int) int64 { return int64(i%10*kib + i%7) }, true
	return d
}

func (d dataset) files() []file {
	files := slices.Clone(d.found)
	for i, folder := range d.folders {
		for j := 0; j < d.perFolder && (i > 0 || len(d.folders) == 1); j++ {
			files = append(files, file{path.Join(folder, fmt.Sprintf("f%06d", j)), d.size(j)})
		}
	}
	return files
}

func (d dataset) create(ctx context.Context, dir string) error {
	if d.source != "" && len(d.found) == 0 {
		return fmt.Errorf("there are no files in %s", d.source)
	}
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	for _, folder := range d.folders {
		if err := os.Mkdir(filepath.Join(dir, folder), 0o755); err != nil {
			return err
		}
	}
	for _, f := range d.files() {
		if err := d.createFile(dir, f); err != nil {
			return err
		}
	}
	if d.finish == nil {
		return nil
	}
	_, err := output(ctx, filepath.Join(dir, treeName), d.finish...)
	return err
}

func (d dataset) createFile(dir string, f file) error {
	out, err := os.Create(filepath.Join(dir, f.path))
	if err != nil {
		return err
	}
	switch {
	case d.source != "":
		var content []byte
		if content, err = os.ReadFile(filepath.Join(d.source, strings.TrimPrefix(f.path, treeName))); err == nil {
			_, err = out.Write(content)
		}
	case d.hollow:
		err = out.Truncate(f.size)
	default:
		_, err = io.CopyN(out, rand.NewChaCha8(sha256.Sum256([]byte(f.path))), f.size)
	}
	// Apache gives a weak ETag to a file changed within the last second.
	past := time.Now().Add(-time.Hour)
	return errors.Join(err, out.Close(), os.Chtimes(out.Name(), past, past))
}

// checksum reads a file as cat does. The CRC is done in hardware, and costs less than the read.
func checksum(name string) (string, error) {
	in, err := os.Open(name)
	if err != nil {
		return "", err
	}
	defer func() { _ = in.Close() }()
	sum := crc32.New(crc32.MakeTable(crc32.Castagnoli))
	size, err := io.CopyBuffer(sum, struct{ io.Reader }{in}, make([]byte, 128*kib))
	return fmt.Sprintf("%d bytes, CRC %08x", size, sum.Sum32()), err
}

func sameContent(got, want string) error {
	gotSum, gotErr := checksum(got)
	wantSum, wantErr := checksum(want)
	if err := errors.Join(gotErr, wantErr); err != nil || gotSum == wantSum {
		return err
	}
	return fmt.Errorf("%s has %s, want %s", filepath.Base(got), gotSum, wantSum)
}
