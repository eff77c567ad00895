package main

import (
	"context"
	_ "embed"
	"errors"
	"fmt"
	"maps"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/davfs/davfs/internal/test/testserver/proxy"
)

//go:embed apache.conf
var apacheConfig []byte

// link is the way from a client to the server.
type link string

const (
	loopback link = "loopback"
	far      link = "far"
	farther  link = "100 ms"
	farHTTP2 link = "far, HTTP/2"
	home     link = "home"
)

func (l link) options() proxy.LinkOptions {
	if l == home {
		return proxy.Home()
	}
	options := proxy.Far()
	if l == farther {
		options.RTT = 100 * time.Millisecond
	}
	return options
}

// apache is the server, and the delay proxies in front of it.
type apache struct {
	dir     string
	process process
	urls    map[link]string
	proxies []*proxy.Link
}

func startApache(ctx context.Context, dir string) (*apache, error) {
	if _, err := exec.LookPath("apache2"); err != nil {
		return nil, errors.New("apache2 is missing; run: apt-get install apache2 openssl")
	}
	a := &apache{dir: dir}
	if err := a.writeFiles(ctx); err != nil {
		return nil, err
	}
	plain, secure, err := freeAddresses()
	if err != nil {
		return nil, err
	}
	cmd := exec.Command("apache2", "-f", filepath.Join(dir, "apache.conf"), "-DFOREGROUND")
	cmd.Env = append(os.Environ(), "DIR="+dir, "PLAIN="+plain, "SECURE="+secure)
	a.process, err = startDaemon(ctx, cmd, filepath.Join(dir, "error.log"), func() bool {
		conn, err := net.Dial("tcp", plain)
		return err == nil && conn.Close() == nil
	})
	if err != nil {
		return nil, err
	}
	a.urls = map[link]string{loopback: "http://" + plain}
	for _, l := range []link{far, farther, farHTTP2, home} {
		scheme, target := "http://", plain
		if l == farHTTP2 {
			scheme, target = "https://", secure
		}
		delayed, err := proxy.NewLink(target, l.options())
		if err != nil {
			a.stop()
			return nil, err
		}
		a.proxies = append(a.proxies, delayed)
		a.urls[l] = scheme + delayed.Addr()
	}
	return a, nil
}

func (a *apache) writeFiles(ctx context.Context) error {
	if _, err := output(ctx, "", "install", "-d", "-o", "www-data", a.dir+"/run", a.dir+"/data"); err != nil {
		return err
	}
	_, err := output(ctx, a.dir, "openssl", "req", "-x509", "-noenc", "-newkey", "rsa:2048", "-subj", "/CN=127.0.0.1",
		"-addext", "subjectAltName=IP:127.0.0.1", "-keyout", "key.pem", "-out", a.certificate())
	return errors.Join(err, os.WriteFile(filepath.Join(a.dir, "apache.conf"), apacheConfig, 0o644))
}

func freeAddresses() (first, second string, err error) {
	var addresses [2]string
	for i := range addresses {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			return "", "", err
		}
		defer func() { _ = listener.Close() }()
		addresses[i] = listener.Addr().String()
	}
	return addresses[0], addresses[1], nil
}

func (a *apache) certificate() string { return filepath.Join(a.dir, "cert.pem") }

func (a *apache) stop() {
	for _, p := range a.proxies {
		p.Close()
	}
	_ = unix.Kill(int(a.process), unix.SIGTERM)
	a.process.end()
}

// traffic counts requests by method.
type traffic struct {
	methods map[string]int
	http2   bool
}

func (t traffic) total() (n int) {
	for _, count := range t.methods {
		n += count
	}
	return n
}

func (t traffic) String() string {
	var parts []string
	for _, method := range slices.Sorted(maps.Keys(t.methods)) {
		parts = append(parts, fmt.Sprintf("%d %s", t.methods[method], method))
	}
	return strings.Join(parts, ", ")
}

// takeLog empties the access log into a file, and counts what it held.
func (a *apache) takeLog(saveAs string) (traffic, error) {
	name := filepath.Join(a.dir, "access.log")
	log, err := os.ReadFile(name)
	t := traffic{methods: map[string]int{}}
	for line := range strings.Lines(string(log)) {
		if fields := strings.Fields(line); len(fields) > 1 {
			t.methods[fields[1]]++
			t.http2 = t.http2 || fields[0] == "HTTP/2.0"
		}
	}
	return t, errors.Join(err, os.Truncate(name, 0), os.WriteFile(saveAs, log, 0o644))
}
