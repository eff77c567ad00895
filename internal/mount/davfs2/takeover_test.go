package davfs2

import (
	"fmt"
	"log/slog"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/davfs/davfs/internal/base/account"
	"github.com/davfs/davfs/internal/config"
	"github.com/davfs/davfs/internal/fs/owners"
)

// machine has a user whose home holds davfs2's caches and davfs's state.
type machine struct {
	*testing.T
	home string
}

func (m machine) write(name, text string) {
	m.Helper()
	name = filepath.Join(m.home, name)
	if err := os.MkdirAll(filepath.Dir(name), 0o700); err != nil {
		m.Fatal(err)
	}
	if err := os.WriteFile(name, []byte(text), 0o600); err != nil {
		m.Fatal(err)
	}
}

// leaveCache has one folder, d. USER in its name stands for this user.
func (m machine) leaveCache(name, mode string) {
	m.Helper()
	m.write(".davfs2/cache/"+strings.ReplaceAll(name, "USER", account.OwnName())+"/index", `<?xml version="1.0" encoding="utf-8" ?>
		<d:root xmlns:d="http://dav.sf.net/"><d:backup><d:reg><d:name>lost</d:name></d:reg></d:backup>
		<d:dir><d:name><![CDATA[d]]></d:name><d:mode>`+mode+`</d:mode><d:uid>-2</d:uid><d:gid>7</d:gid></d:dir></d:root>`)
}

// mount returns the record of d afterwards.
func (m machine) mount() (string, error) {
	m.Helper()
	const source = "https://dav.example.com/my files/"
	c := &config.Config{URL: &url.URL{Host: "dav.example.com:8443", Path: "/my files/"}, Source: source, Dir: "/mnt/dav", UID: uint32(os.Geteuid()), DirMode: 0o755}
	file, logger := filepath.Join(m.home, "owners"), slog.New(slog.DiscardHandler)
	if err := TakeOver(config.Host{UID: 1000, Home: m.home}, c, file, logger); err != nil {
		return "", err
	}
	table, err := owners.Open(file, logger)
	if err != nil {
		return "", err
	}
	defer table.Close()
	r := recordAt(table, "d")
	return fmt.Sprintf("%o %d:%d", r.Mode, r.UID, r.GID), nil
}

func TestWhichCachesAreTakenOver(t *testing.T) {
	const none, closed = "0 0:0", "700 4294967294:7"
	for name, c := range map[string]struct {
		caches map[string]string
		want   string
	}{
		"this mount's":        {map[string]string{"dav.example.com-my files+mnt-dav+USER": "40700", "dav.example.com-my files+old+USER": "40500"}, closed},
		"another mount point": {map[string]string{"DAV.example.com-my files+old+USER": "40700"}, closed},
		"another uid":         {map[string]string{"dav.example.com-my files+mnt-dav+former": "40700"}, closed},
		"two that disagree":   {map[string]string{"dav.example.com-my files+a+USER": "40750", "dav.example.com-my files+b+USER": "40705"}, closed},
		"another share":       {map[string]string{"dav.example.com-my files-sub+mnt-dav+USER": "40700", "dav.example.com.org-my files+mnt-dav+USER": "40700"}, none},
		"a stranger's":        {map[string]string{"dav.example.com-my files+other+stranger": "40700"}, none},
	} {
		m := machine{t, t.TempDir()}
		for cache, mode := range c.caches {
			m.leaveCache(cache, mode)
		}
		if got, err := m.mount(); got != c.want || err != nil {
			t.Errorf("%s: got %s, %v; want %s", name, got, err, c.want)
		}
	}
}

func TestVersion1ProgressIsReadAndANewerOneIsRefused(t *testing.T) {
	m := machine{t, t.TempDir()}
	m.leaveCache("dav.example.com-my files+mnt-dav+former", "40700")
	m.write("davfs2.json", `{"format":1,"imported":["`+m.home+`/.davfs2/cache/dav.example.com-my%20files+mnt-dav+former"]}`)
	if got, err := m.mount(); got != "0 0:0" || err != nil {
		t.Errorf("a cache was imported again: %s, %v", got, err)
	}
	m.write("davfs2.json", `{"format":2}`)
	if _, err := m.mount(); err == nil || !strings.Contains(err.Error(), "newer") {
		t.Errorf("got %v", err)
	}
}
