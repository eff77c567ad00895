package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// davfs2Settings are its fastest. Without if_match_bug, Apache's weak ETags make its uploads fail.
const davfs2Settings = `delay_upload 0
buf_size 256
gui_optimize 1
if_match_bug 1
cache_size 8192
table_size 65536
ask_auth 0
use_proxy 0
dav_user nobody
dav_group nogroup
`

// newDavfs2 unpacks Debian's package into dir. Installing it would replace davfs's own mount.davfs.
func newDavfs2(ctx context.Context, dir string) (client, error) {
	version, err := unpackDavfs2(ctx, dir)
	if err != nil {
		return client{}, fmt.Errorf("get davfs2 (it needs Debian, after apt-get update; or leave it out with --clients): %w", err)
	}
	// It has /etc/davfs2 and /run compiled in. These mounts exist only in our namespace.
	if err := errors.Join(
		os.WriteFile(dir+"/etc/davfs2/davfs2.conf", []byte(davfs2Settings), 0o644),
		os.Chmod(dir+"/etc/davfs2/secrets", 0o600),
		unix.Mount("overlay", "/etc", "overlay", unix.MS_RDONLY, "lowerdir="+dir+"/etc:/etc"),
		unix.Mount("tmpfs", "/run", "tmpfs", 0, "mode=755"),
	); err != nil {
		return client{}, fmt.Errorf("give davfs2 its own /etc and /run: %w", err)
	}
	return client{name: "davfs2", version: version, mount: func(ctx context.Context, m mountRequest) (process, error) {
		return mountDavfs2(ctx, dir, m)
	}}, nil
}

func unpackDavfs2(ctx context.Context, dir string) (version string, err error) {
	const script = `set -e
		apt-get download davfs2 $(apt-cache depends davfs2 | grep -o 'libneon[^ >]*' | head -n 1) >/dev/null
		for package in *.deb; do dpkg -x "$package" .; done
		dpkg-deb -f davfs2_*.deb Version`
	if err := os.Mkdir(dir, 0o755); err != nil {
		return "", err
	}
	version, err = output(ctx, dir, "sh", "-c", script)
	return firstLine(version), err
}

func mountDavfs2(ctx context.Context, dir string, m mountRequest) (process, error) {
	config := filepath.Join(m.cache, "davfs2.conf")
	if err := os.WriteFile(config, fmt.Appendf(nil, "cache_dir %q\ntrust_server_cert %q\n", m.cache, m.certificate), 0o600); err != nil {
		return 0, err
	}
	if _, err := output(ctx, "", "install", "-d", "-m", "775", "-g", "nogroup", m.cache); err != nil {
		return 0, err
	}
	libraries, _ := filepath.Glob(dir + "/usr/lib/*-linux-*")
	_, err := output(ctx, "", "env", "LD_LIBRARY_PATH="+strings.Join(libraries, ":"),
		dir+"/usr/sbin/mount.davfs", m.url, m.dir, "-o", "conf="+config)
	if err != nil {
		return 0, err
	}
	var pid int
	err = poll(ctx, func() bool {
		text, _ := os.ReadFile("/run/mount.davfs/" + strings.ReplaceAll(m.dir[1:], "/", "-") + ".pid")
		pid, _ = strconv.Atoi(firstLine(string(text)))
		return pid > 0
	})
	return process(pid), err
}
