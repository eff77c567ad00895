package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// place is one folder as the mount shows it and as the server stores it, and a local one to copy from.
type place struct {
	mount, server, local string
	// davfs is the binary, if the mount is davfs's.
	davfs string
}

type workload struct {
	server, local dataset
	// before, if set, is run first, and is not timed.
	before func(context.Context, place) error
	// run is timed, and returns what it read.
	run func(context.Context, place) (answer string, err error)
	// delivered, for a workload that writes, waits until the server holds the result. It is timed too.
	delivered func(context.Context, place) error
	check     func(ctx context.Context, p place, answer string) error
}

// reading checks a reader by running it again on the server's own folder.
func reading(data dataset, read func(ctx context.Context, dir string) (string, error), essence func(string) []string) workload {
	return workload{
		server: data,
		run:    func(ctx context.Context, p place) (string, error) { return read(ctx, p.mount) },
		check: func(ctx context.Context, p place, answer string) error {
			want, err := read(ctx, p.server)
			if err == nil && !slices.Equal(essence(answer), essence(want)) {
				return errors.New("what it read differs from the server's data")
			}
			return err
		},
	}
}

func program(argv ...string) func(context.Context, string) (string, error) {
	return func(ctx context.Context, dir string) (string, error) { return output(ctx, dir, argv...) }
}

func sortedLines(text string) []string { return slices.Sorted(strings.Lines(text)) }

func find(data dataset) workload {
	return reading(data.forListing(), program("find", treeName, "-size", "+4k", "-type", "f", "-printf", `%p %s\n`), sortedLines)
}

// grep prints about half of every file, so the check covers the bytes.
func grep(data dataset) workload {
	return reading(data, program("grep", "-r", "-a", "x", treeName), sortedLines)
}

func longListing(files int) workload {
	return reading(flat(files, 0).forListing(), program("ls", "-l", treeName), func(text string) (sizesAndNames []string) {
		for line := range strings.Lines(text) {
			if fields := strings.Fields(line); len(fields) == 9 {
				sizesAndNames = append(sizesAndNames, fields[4], fields[8])
			}
		}
		return sizesAndNames
	})
}

func readWhole(size int64) workload {
	return reading(oneFile(size), func(_ context.Context, dir string) (string, error) {
		return checksum(filepath.Join(dir, loneFile))
	}, sortedLines)
}

// again runs a workload once, and rests, before it is timed.
func again(w workload, rest time.Duration) workload {
	w.before = func(ctx context.Context, p place) error {
		_, err := w.run(ctx, p)
		return errors.Join(err, pause(ctx, rest))
	}
	return w
}

func randomOffsets(size int64, count int) []int64 {
	random := rand.New(rand.NewPCG(1, 2))
	offsets := make([]int64, count)
	for i := range offsets {
		offsets[i] = random.Int64N(size/(4*kib)) * 4 * kib
	}
	return offsets
}

func readRandom(size int64, count int) workload {
	return reading(oneFile(size), func(_ context.Context, dir string) (string, error) {
		in, err := os.Open(filepath.Join(dir, loneFile))
		if err != nil {
			return "", err
		}
		defer func() { _ = in.Close() }()
		blocks := make([]byte, count*4*kib)
		for i, offset := range randomOffsets(size, count) {
			if _, err := in.ReadAt(blocks[i*4*kib:][:4*kib], offset); err != nil {
				return "", err
			}
		}
		return string(blocks), nil
	}, func(text string) []string { return []string{text} })
}

// part is a range of one file.
type part struct {
	path           string
	offset, length int64
}

// readParts reads 64 KiB at a time, and keeps a file open for as long as the parts are in it.
func readParts(data dataset, parts []part) workload {
	return reading(data, func(_ context.Context, dir string) (string, error) {
		sum, buffer := crc32.NewIEEE(), make([]byte, 64*kib)
		var in *os.File
		defer func() { _ = in.Close() }()
		for i, p := range parts {
			var err error
			if i == 0 || p.path != parts[i-1].path {
				_ = in.Close()
				in, err = os.Open(filepath.Join(dir, p.path))
			}
			if err == nil {
				_, err = io.CopyBuffer(sum, io.NewSectionReader(in, p.offset, p.length), buffer)
			}
			if err != nil {
				return "", err
			}
		}
		return fmt.Sprint(sum.Sum32()), nil
	}, sortedLines)
}

// awaitFiles relies on Apache showing an upload under its name only once it is whole.
func awaitFiles(ctx context.Context, dir string, files []file) error {
	for _, f := range files {
		if err := poll(ctx, func() bool {
			info, err := os.Stat(filepath.Join(dir, f.path))
			return err == nil && info.Size() == f.size
		}); err != nil {
			return fmt.Errorf("%s never reached the server: %w", f.path, err)
		}
	}
	return nil
}

// copyIn runs a program that takes the tree and the place to put it as its last arguments.
func copyIn(data dataset, argv ...string) workload {
	return workload{
		local: data,
		run: func(ctx context.Context, p place) (string, error) {
			return output(ctx, p.local, slices.Concat(argv, []string{treeName, p.mount})...)
		},
		delivered: func(ctx context.Context, p place) error { return awaitFiles(ctx, p.server, data.files()) },
		check: func(_ context.Context, p place, _ string) (err error) {
			for _, f := range data.files() {
				err = errors.Join(err, sameContent(filepath.Join(p.server, f.path), filepath.Join(p.local, f.path)))
			}
			return err
		},
	}
}

// inBatch is copyIn under `davfs batch`. The peers need no such command, as they never wait for the server.
func inBatch(data dataset, argv ...string) workload {
	w := copyIn(data, argv...)
	plain := w.run
	w.run = func(ctx context.Context, p place) (string, error) {
		if p.davfs == "" {
			return plain(ctx, p)
		}
		return copyIn(data, slices.Concat([]string{p.davfs, "batch", p.mount, "--"}, argv)...).run(ctx, p)
	}
	return w
}

// copyFile copies one large file to the server, from the local disk or from the mount itself.
func copyFile(size int64, withinMount bool) workload {
	w := workload{local: oneFile(size)}
	if withinMount {
		w.server = w.local
	}
	w.run = func(ctx context.Context, p place) (string, error) {
		from := p.local
		if withinMount {
			from = p.mount
		}
		return output(ctx, from, "cp", loneFile, p.mount+"/copy")
	}
	w.delivered = func(ctx context.Context, p place) error { return awaitFiles(ctx, p.server, []file{{"copy", size}}) }
	w.check = func(_ context.Context, p place, _ string) error {
		return sameContent(p.server+"/copy", filepath.Join(p.local, loneFile))
	}
	return w
}

func removeTree(data dataset) workload {
	return workload{
		server: data,
		run:    func(ctx context.Context, p place) (string, error) { return output(ctx, p.mount, "rm", "-r", treeName) },
		delivered: func(ctx context.Context, p place) error {
			return poll(ctx, func() bool { return missing(filepath.Join(p.server, treeName)) })
		},
		check: func(_ context.Context, p place, _ string) error {
			if !missing(filepath.Join(p.mount, treeName)) {
				return errors.New("the mount still shows the tree")
			}
			return nil
		},
	}
}

func missing(name string) bool {
	_, err := os.Lstat(name)
	return errors.Is(err, fs.ErrNotExist)
}

// saves replaces a file as an editor does. Each save must reach the server before the next begins.
func saves(count int) workload {
	content := func(i int) []byte { return bytes.Repeat(fmt.Appendf(nil, "save %02d\n", i), 512) }
	arrived := func(ctx context.Context, p place, i int) error {
		return poll(ctx, func() bool {
			stored, _ := os.ReadFile(filepath.Join(p.server, loneFile))
			return bytes.Equal(stored, content(i))
		})
	}
	return workload{
		server: oneFile(4 * kib),
		run: func(ctx context.Context, p place) (string, error) {
			for i := range count {
				if err := save(filepath.Join(p.mount, loneFile), content(i)); err != nil {
					return "", err
				}
				if err := arrived(ctx, p, i); err != nil {
					return "", fmt.Errorf("save %d never reached the server: %w", i+1, err)
				}
			}
			return "", nil
		},
		delivered: func(ctx context.Context, p place) error { return arrived(ctx, p, count-1) },
		check: func(_ context.Context, p place, _ string) error {
			return sameContent(filepath.Join(p.mount, loneFile), filepath.Join(p.server, loneFile))
		},
	}
}

func save(name string, content []byte) error {
	out, err := os.OpenFile(name+".tmp", os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
	if err != nil {
		return err
	}
	_, err = out.Write(content)
	if err := errors.Join(err, out.Sync(), out.Close()); err != nil {
		return err
	}
	return os.Rename(out.Name(), name)
}

// thenRest waits after the check, so that the resident size is that of a quiet mount.
// With forget, the kernel is first made to drop its names, which a remount does for one filesystem.
func thenRest(w workload, forget bool) workload {
	check := w.check
	w.check = func(ctx context.Context, p place, answer string) error {
		err := check(ctx, p, answer)
		if err == nil && forget {
			err = unix.Mount("", filepath.Dir(p.mount), "", unix.MS_REMOUNT|unix.MS_NOSUID|unix.MS_NODEV, "")
		}
		return errors.Join(err, pause(ctx, 10*time.Second))
	}
	return w
}
