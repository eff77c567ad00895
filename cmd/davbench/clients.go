package main

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"github.com/moby/sys/mountinfo"
)

const davfsName = "davfs"

// client is a way to mount a URL.
type client struct {
	name, version string
	// davfs is the binary, if the client is davfs.
	davfs string
	mount func(context.Context, mountRequest) (process, error)
}

type mountRequest struct {
	url, dir, cache, log, certificate string
	writeback                         bool
}

func newClient(ctx context.Context, name, work string, s settings) (client, error) {
	switch name {
	case davfsName:
		return newDavfs(ctx, work, s)
	case "davfs2":
		return newDavfs2(ctx, filepath.Join(work, name))
	case "rclone":
		return newRclone(ctx, name, s.rclone, nil)
	case "rclone-tuned":
		return newRclone(ctx, name, s.rclone, [][]string{
			{"--transfers=32"},
			{"--checkers=32"},
			{"--vfs-read-chunk-streams=16", "--vfs-read-chunk-size=4M"},
			{"--webdav-pacer-min-sleep=0"},
		})
	}
	return client{}, fmt.Errorf("no client %q; choose from davfs, davfs2, rclone, rclone-tuned", name)
}

func newDavfs(ctx context.Context, work string, s settings) (client, error) {
	binary := s.davfs
	if binary == "" {
		binary = filepath.Join(work, "davfs")
		if _, err := output(ctx, "", "env", "CGO_ENABLED=0", "go", "build", "-o", binary, "github.com/davfs/davfs/cmd/davfs"); err != nil {
			return client{}, fmt.Errorf("build davfs (run inside its source tree, or pass --davfs): %w", err)
		}
	}
	binary, err := exec.LookPath(binary)
	if err == nil {
		binary, err = filepath.Abs(binary)
	}
	if err != nil {
		return client{}, err
	}
	return client{name: davfsName, davfs: binary, mount: func(ctx context.Context, m mountRequest) (process, error) {
		options := "cache_dir=" + m.cache
		if m.writeback {
			options += ",writeback"
		}
		if s.davfsOptions != "" {
			options += "," + s.davfsOptions
		}
		return mountInForeground(ctx, m, binary, "mount", m.url, m.dir, "--foreground", "-o", options)
	}}, nil
}

// newRclone passes each group of tuning flags if this rclone knows the group's first flag.
func newRclone(ctx context.Context, name, binary string, tuning [][]string) (client, error) {
	version, err := output(ctx, "", binary, "version")
	if err != nil {
		return client{}, fmt.Errorf("%w (run: apt-get install rclone)", err)
	}
	flags := []string{"--vfs-cache-mode=full", "--vfs-write-back=1ms"}
	for _, group := range tuning {
		if _, err := output(ctx, "", binary, "mount", group[0], "--help"); err == nil {
			flags = append(flags, group...)
		}
	}
	return client{
		name:    name,
		version: strings.TrimPrefix(firstLine(version), "rclone ") + " with `" + strings.Join(flags, " ") + "`",
		mount: func(ctx context.Context, m mountRequest) (process, error) {
			argv := []string{binary, "mount", ":webdav:", m.dir, "--webdav-url", m.url, "--cache-dir", m.cache, "--config", os.DevNull}
			return mountInForeground(ctx, m, append(argv, flags...)...)
		},
	}, nil
}

func mountInForeground(ctx context.Context, m mountRequest, argv ...string) (process, error) {
	cmd := exec.Command(argv[0], argv[1:]...)
	cmd.Env = append(os.Environ(), "SSL_CERT_FILE="+m.certificate)
	return startDaemon(ctx, cmd, m.log, func() bool {
		mounts, _ := mountinfo.GetMounts(mountinfo.SingleEntryFilter(m.dir))
		return len(mounts) > 0
	})
}
