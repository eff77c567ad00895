package main

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"time"
)

// The workloads in this file are real programs that read whole trees.

// stale is a rest after which davfs has to ask again for all that it knows.
const stale = 11 * time.Second

func shell(data dataset, script string) workload {
	return reading(data, program("bash", "-o", "pipefail", "-ec", script), sortedLines)
}

func sortedSums(data dataset) workload {
	return shell(data, "find tree -type f -print0 | sort -z | xargs -0 md5sum")
}

// countLines is a grep that reads every byte and prints little.
func countLines(data dataset) workload { return shell(data, "grep -r -a -c x tree") }

func afterFind(w workload) workload {
	w.before = func(ctx context.Context, p place) error {
		_, err := output(ctx, p.mount, "find", treeName)
		return err
	}
	return w
}

func catAll(data dataset) workload { return shell(data, "cat tree/* | cksum") }

// catByPath gives the whole path, since a program's own folder is not looked up again.
func catByPath(data dataset) workload {
	return reading(data, func(ctx context.Context, dir string) (string, error) {
		return output(ctx, "", "cat", filepath.Join(dir, data.files()[0].path))
	}, sortedLines)
}

// gitStatus has git compare sizes and times alone, as the repository was not made through the mount.
func gitStatus(data dataset) workload {
	return reading(data.asRepository(), func(ctx context.Context, dir string) (string, error) {
		tree := filepath.Join(dir, treeName)
		return output(ctx, tree, "git", "--git-dir", tree+"/.git", "--work-tree", tree, "--no-optional-locks",
			"-c", "core.checkStat=minimal", "-c", "core.trustCtime=false", "-c", "core.fileMode=false", "status", "--short", "--branch")
	}, sortedLines)
}

func rsyncOut(data dataset) workload {
	return workload{
		server: data,
		before: func(_ context.Context, p place) error { return os.RemoveAll(filepath.Join(p.local, treeName)) },
		run: func(ctx context.Context, p place) (string, error) {
			return output(ctx, p.mount, "rsync", "-r", treeName, p.local)
		},
		check: func(_ context.Context, p place, _ string) (err error) {
			for _, f := range data.files() {
				err = errors.Join(err, sameContent(filepath.Join(p.local, f.path), filepath.Join(p.server, f.path)))
			}
			return err
		},
	}
}
