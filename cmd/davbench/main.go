// Command davbench measures davfs beside davfs2 and rclone, against Apache on loopback.
// It needs root and Debian's apache2, rclone and fuse3. See docs/performance.md.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/pflag"
)

type settings struct {
	rows, clients []string
	runs          int
	growth        bool
	timeout       time.Duration
	chart, dir    string
	tree          string
	davfs, rclone string
	davfsOptions  string
	keep          bool
	knownServer   bool
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, parseFlags())
	stop()
	if err != nil {
		if !errors.Is(err, errReported) {
			fmt.Fprintln(os.Stderr, "davbench:", err)
		}
		os.Exit(1)
	}
}

func parseFlags() settings {
	var s settings
	pflag.StringSliceVar(&s.rows, "rows", nil, "rows to run (default all): "+rowIDs(speedRows("", ""))+"; with --growth: "+rowIDs(growthRows()))
	pflag.StringSliceVar(&s.clients, "clients", []string{"davfs", "davfs2", "rclone", "rclone-tuned"}, "clients to run")
	pflag.IntVar(&s.runs, "runs", 3, "runs of each client in each row; the median is reported")
	pflag.BoolVar(&s.growth, "growth", false, "measure how davfs's time and memory grow, instead of comparing clients")
	pflag.DurationVar(&s.timeout, "timeout", 10*time.Minute, "longest that one run may take")
	pflag.StringVar(&s.chart, "chart", "", "write an SVG chart to this `file`")
	pflag.StringVar(&s.dir, "dir", os.TempDir(), "`folder` for the server's data and the caches")
	pflag.StringVar(&s.tree, "tree", "", "also read a copy of this `folder`, in the rows "+rowIDs(treeRows("tree", "", dataset{})))
	pflag.StringVar(&s.davfs, "davfs", "", "davfs `binary` (default: build it from this module)")
	pflag.StringVar(&s.rclone, "rclone", "rclone", "rclone `binary`")
	pflag.StringVarP(&s.davfsOptions, "options", "o", "", "extra mount options for davfs")
	pflag.BoolVar(&s.keep, "keep", false, "keep the work folder, with the clients' and the server's logs")
	pflag.BoolVar(&s.knownServer, "known-server", false, "mount davfs once before each run, so that the server has proved what it can")
	pflag.Bool("first-mount", true, "")
	_ = pflag.CommandLine.MarkDeprecated("first-mount", "it is the default") // the flag exists
	pflag.Parse()
	if s.growth && !pflag.CommandLine.Changed("clients") {
		s.clients = []string{"davfs"}
	}
	return s
}

func run(ctx context.Context, s settings) error {
	rows, err := chooseRows(ctx, s)
	switch {
	case err != nil:
		return err
	case pflag.NArg() > 0:
		return fmt.Errorf("unexpected argument %q; see --help", pflag.Arg(0))
	case s.runs < 1 || len(s.clients) == 0:
		return errors.New("nothing to measure: --runs must be at least 1, and --clients must name a client")
	case os.Geteuid() != 0:
		return errors.New("davfs2 and the private mount namespace need root; run it with sudo")
	case !isolated():
		return rerunIsolated(ctx)
	}
	b, err := newBench(ctx, s)
	if err != nil {
		return err
	}
	defer b.close()

	var results []result
	for _, r := range rows {
		measured, err := b.measureRow(ctx, r)
		if err != nil {
			return fmt.Errorf("%s: %w", r.id, err)
		}
		results = append(results, measured)
	}
	return publish(s, b.clients, results)
}

func publish(s settings, clients []client, results []result) error {
	table := speedTable
	if s.growth {
		table = growthTable
	}
	fmt.Print(table(clients, results), failureNotes(clients, results), "\n", setupNote(clients, s.runs))
	if s.chart != "" {
		if err := os.WriteFile(s.chart, []byte(chart(clients, results)), 0o644); err != nil {
			return err
		}
	}
	if slices.ContainsFunc(results, func(r result) bool { return r.cells[davfsName].err != nil }) {
		return errors.New("davfs failed in a row; see the notes under the table")
	}
	return nil
}

func chooseRows(ctx context.Context, s settings) ([]row, error) {
	root, err := output(ctx, "", "go", "env", "GOROOT")
	if err != nil {
		return nil, fmt.Errorf("find Go's sources, which some rows read: %w", err)
	}
	all := speedRows(filepath.Join(firstLine(root), "src"), s.tree)
	if s.growth {
		all = growthRows()
	}
	if len(s.rows) == 0 {
		return all, nil
	}
	var chosen []row
	for _, id := range s.rows {
		i := slices.IndexFunc(all, func(r row) bool { return r.id == id })
		if i < 0 {
			return nil, fmt.Errorf("no row %q; choose from %s", id, rowIDs(all))
		}
		chosen = append(chosen, all[i])
	}
	return chosen, nil
}

func rowIDs(rows []row) string {
	ids := make([]string, len(rows))
	for i, r := range rows {
		ids[i] = r.id
	}
	return strings.Join(ids, ", ")
}
