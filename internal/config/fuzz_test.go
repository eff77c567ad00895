package config

import (
	"strings"
	"testing"
	"unicode/utf8"
)

func fuzzLoader(t *testing.T) *loader {
	u, _ := ParseURL(testURL)
	c := &Config{URL: u, Dir: "/mnt/dav"}
	table, err := newTable(c)
	if err != nil {
		t.Fatal(err)
	}
	return &loader{host: Host{Home: "/home/ada", Getenv: func(string) string { return "" }}, config: c, table: table}
}

func FuzzConfig(f *testing.F) {
	for _, seed := range []string{
		"use_locks 0\ncache_size 1.5G\n[/mnt/dav]\ntimeout 5m # note\n", "\xff\xfer\x00o\x00\r\x00\n\x00",
		`add_header A "b\"c"`, "proxy [::1]\nmax_conns 3x\ndebug kernel", `ro,lock_owner="a,b",dir_refresh=.5`,
	} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		l := fuzzLoader(t)
		if err := l.applyFile(textFile{path: "conf", text: decode(data)}); err != nil && !strings.HasPrefix(err.Error(), "conf:") {
			t.Errorf("the error names no line: %v", err)
		}
		for _, option := range splitOptions([]string{string(data)}) {
			_ = l.table.applyOption(option)
		}
		c := l.config
		if c.Timeout <= 0 || c.LockTimeout <= 0 || c.DirRefresh < 0 || c.CacheSize <= 0 || c.MaxBacklog <= 0 || c.MaxConns < 1 || c.FileMode > 0o777 {
			t.Errorf("a value is out of range: %+v", c)
		}
	})
}

func FuzzSecrets(f *testing.F) {
	f.Add([]byte(testURL+" ada \"p w\"\n/mnt/dav b c\\#\nproxy p q"), `p"a\ss #`)
	f.Add([]byte("machine dav.example login a password \"b\"\nmacdef x\n\ndefault"), "é")
	f.Fuzz(func(t *testing.T, data []byte, password string) {
		var stored login
		text := decode(data)
		parseNetrc(text)
		if _, err := fuzzLoader(t).applySecrets(textFile{text: text}, &stored); err != nil || strings.ContainsAny(password, "\r\n\x00") || !utf8.ValidString(password) {
			return
		}
		// Whatever came before it, a quoted password in the last line reads back as it was.
		text += "\n" + testURL + ` ada "` + strings.NewReplacer(`\`, `\\`, `"`, `\"`).Replace(password) + `"`
		if _, err := fuzzLoader(t).applySecrets(textFile{text: text}, &stored); err != nil || stored.password != password {
			t.Errorf("read %q, %v; want %q", stored.password, err, password)
		}
	})
}

func FuzzURL(f *testing.F) {
	for _, seed := range []string{"davs://a@h:1/a b%20", "[fe80::1%25eth0]/x", "h/%2525/../?#", "[::%25\xb0]"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, typed string) {
		u, err := ParseURL(typed)
		if err != nil {
			return
		}
		if again, err := ParseURL(u.String()); err != nil || again.String() != u.String() {
			t.Errorf("%q became %v, which reads as %v, %v", typed, u, again, err)
		}
	})
}
