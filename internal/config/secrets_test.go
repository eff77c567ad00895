package config

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"
)

func loginOf(c *Config) string { return c.Username + ":" + c.Secrets.Password }

func TestSecretsQuoting(t *testing.T) {
	for written, want := range map[string]string{
		`pa#ss`:               "pa",
		`pa\#s\ s\\\"`:        `pa#s s\"`,
		`"pa#s s" # note`:     "pa#s s",
		`"a\"b\\c\d"#note`:    `a"b\c\d`,
		`'single'`:            "'single'",
		`""`:                  "",
		"voilà\u00a0\u0085ok": "voilà\u00a0\u0085ok",
	} {
		m := newMachine(t)
		m.secrets(testURL + " ada " + written)
		equal(t, written, loginOf(m.load()), "ada:"+want)
	}
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	const text = "# my secrets\n" + testURL + " zoë \"pässwörd 密\"\n"
	utf16 := func(order unicode.Endianness, bom unicode.BOMPolicy) string {
		encoded, _ := unicode.UTF16(order, bom).NewEncoder().String(strings.ReplaceAll(text, "\n", "\r\n"))
		return encoded
	}
	for name, content := range map[string]string{
		"CRLF":             strings.ReplaceAll(text, "\n", "\r\n"),
		"CR":               strings.ReplaceAll(text, "\n", "\r"),
		"BOM":              "\ufeff" + text,
		"joined with BOM":  strings.Replace(text, "\n", "\n\ufeff", 1),
		"tabs":             strings.Replace(text, " zoë ", "\tzoë\t\t", 1),
		"no final newline": strings.TrimSpace(text),
		"UTF-16LE":         utf16(unicode.LittleEndian, unicode.UseBOM),
		"UTF-16BE":         utf16(unicode.BigEndian, unicode.UseBOM),
		"UTF-16, no mark":  utf16(unicode.LittleEndian, unicode.IgnoreBOM),
	} {
		m := newMachine(t)
		m.secrets(content)
		equal(t, name, loginOf(m.load()), "zoë:pässwörd 密")
	}
}

func TestLegacyCodePageIsKeptWithAWarning(t *testing.T) {
	m := newMachine(t)
	path := m.secrets("# caf\xe9\n" + testURL + " ada caf\xe9")
	c := m.load()
	equal(t, "login", loginOf(c), "ada:caf\xe9")
	equal(t, "warned", len(c.Warnings) == 1 && strings.HasPrefix(c.Warnings[0], path+":2: the line is not UTF-8"), true)
}

func TestWhichSecretsLineMatches(t *testing.T) {
	for key, matches := range map[string]bool{
		"https://DAV.example:443/files/": true,
		"davs://dav.example/files":       true,
		`/mnt/my\ dav/`:                  true,
		"http://dav.example/files":       false,
		"https://dav.example/":           false,
		"https://dav.example:444/files":  false,
		"/mnt":                           false,
	} {
		m := newMachine(t)
		m.secrets(testURL + " first 1\n" + key + " last 2\n")
		equal(t, key, loginOf(m.load()) == "last:2", matches)
	}
}

func TestWhereCredentialsComeFrom(t *testing.T) {
	m := newMachine(t)
	m.write(filepath.Join(m.Home, ".netrc"), `# comment with machine dav.example
machine other.example login eve password no
macdef init
machine dav.example login macro password no

machine dav.example
  login net password "voilà #1"
default login anyone password no
machine`)
	equal(t, "netrc", loginOf(m.load()), "net:voilà #1")
	m.secrets(testURL + " ada stored\nc.p12 certword")
	equal(t, "secrets over netrc", loginOf(m.load()), "ada:stored")
	equal(t, "same username", loginOf(m.load("username=ada")), "ada:stored")
	equal(t, "netrc's default is unused", loginOf(m.load("username=anyone")), "anyone:")
	equal(t, "a command comes first", loginOf(m.load("password_command=true")), "ada:")
	equal(t, "certificate", m.load("clientcert=/certs/c.p12").Secrets.CertPassword, "certword")
	m.env[PasswordVariable] = "hunter2"
	c := m.load()
	equal(t, "environment", loginOf(c), "ada:hunter2")
	equal(t, "printed", strings.Contains(fmt.Sprintf("%v %+v", c, *c), "hunter2"), false)
}

func TestBrokenSecretsLineIsNamedButNotShown(t *testing.T) {
	for _, text := range []string{`/a ada hunter2 extra`, `/a ada "hunter2`, `/a ada hunter2"x`, `/a ada hunter2\n`, `/a ada "hunter2"x`, `hunter2`} {
		m := newMachine(t)
		path := m.secrets("\n" + text)
		_, err := m.try()
		failsWith(t, err, path+":2: ")
	}
}

func TestSecretsMustBePrivate(t *testing.T) {
	m := newMachine(t)
	path := m.secrets(testURL + " ada hunter2")
	for mode, private := range map[os.FileMode]bool{0o400: true, 0o600: true, 0o640: false, 0o604: false, 0o700: false} {
		if err := os.Chmod(path, mode); err != nil {
			t.Fatal(err)
		}
		if private {
			m.load()
			continue
		}
		_, err := m.try()
		failsWith(t, err, "chmod 600 "+path)
	}
	m.UID++
	_, err := m.try("secrets=" + path)
	failsWith(t, err, "another user")
}
