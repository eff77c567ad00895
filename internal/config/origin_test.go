package config

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/davfs/davfs/internal/base/account"
)

// explains checks what a failed login would say, with FILE for the secrets file.
func explains(t *testing.T, c *Config, file, want string) {
	t.Helper()
	equal(t, "explanation", strings.ReplaceAll(c.Origin.Explain(), file, "FILE"), want)
}

func TestOriginNamesTheSourceAndTheSecretsFile(t *testing.T) {
	m := newMachine(t)
	missing := m.load()
	file := m.secrets("# nothing")
	explains(t, missing, file, "no password was given; the secrets file FILE does not exist")
	netrc := m.write(filepath.Join(m.Home, ".netrc"), "machine dav.example login ada password hunter2 # note\nmachine b")
	explains(t, m.load(), file, "the password came from "+netrc+"; the secrets file FILE has no line for this mount")
	m.write(netrc, "machine dav.example login ada password hunter 2")
	equal(t, "a blank in netrc", strings.Contains(m.load().Origin.Explain(), "a blank has probably cut it short"), true)
	m.secrets(testURL + " ada old\n\n" + testURL + " ada hunter2 # a note")
	explains(t, m.load(), file, "the password came from line 3 of FILE")
	m.env[PasswordVariable] = "hunter2"
	explains(t, m.load(), file, "the password came from DAVFS_PASSWORD, not from line 3 of FILE")
}

func TestOriginNamesASecretsFileThatIsNotRead(t *testing.T) {
	m := newMachine(t)
	m.UID = 1234
	system := m.write(filepath.Join(m.SystemDir, "secrets"), "")
	explains(t, m.load(), m.userFile("secrets"), "no password was given; the secrets file FILE does not exist; "+system+" is read only for root")
}

func TestOriginPointsOutALineThatNearlyMatches(t *testing.T) {
	for key, want := range map[string]string{
		"http://dav.example/files":              "is for http://, not https://",
		"dav.example/files":                     "is for http://, not https://",
		"https://dav.example":                   "is for the path /, not /files/",
		"https://dav.example/Files":             "is for the path /Files/, not /files/",
		"https://dav.example:8443/files":        "is for port 8443, not 443",
		"https://www.dav.example/files":         "is for another host, not dav.example",
		"https://192.0.2.1/files":               "is for another host, not dav.example",
		"http://dav.exmaple/files":              "is for http:// and another host, not https:// and dav.example",
		"https://ada:hunter2@dav.example/files": "has a login inside its URL, which belongs in the fields after it",
		`"/media/my dav"`:                       "is for another mount point, not /mnt/my dav",
		"/mnt/mydav":                            "is for another mount point, not /mnt/my dav",
		`"my dav"`:                              "needs the mount point's full path",
		testURL:                                 "is for another user name",
		"https://other.example/dav":             "",
		"/srv/backup":                           "",
		"/mnt":                                  "is for the mount point /mnt, not /mnt/my dav",
		testURL + ",ada,hunter2":                "is for another path, not /files/",
		testURL + "\u00a0ada\u00a0hunter2":      oddBlankAdvice,
		"proxy":                                 "",
		"hunter2":                               "",
	} {
		m := newMachine(t)
		file := m.secrets("https://far.test/x eve no\n" + key + " hunter2 hunter2")
		if want != "" {
			want = "; its line 2 " + want
		}
		explains(t, m.load("username=ada"), file, "no password was given; the secrets file FILE has no line for this mount"+want)
	}
}

func TestOriginDoubtsAPasswordThatQuotingChanged(t *testing.T) {
	for written, want := range map[string]string{
		"ada hunter#2":        "probably cut it short",
		"ada #hunter2":        "probably cut off the password",
		"ada# hunter2":        "probably cut off the password",
		"hunter2":             "taken for the user name",
		"ada 'hunter2'":       "quotes that count as part of it",
		"ada “hunter2”":       "quotes that count as part of it",
		"ada hunter2\u00a0":   "ends with a blank",
		`ada "hunter#2"#note`: "",
		`ada hunter\#2 #note`: "",
	} {
		m := newMachine(t)
		file := m.secrets(testURL + " " + written)
		c := m.load()
		if said := c.Origin.Explain(); want == "" {
			explains(t, c, file, "the password came from line 1 of FILE")
		} else if !strings.Contains(said, want) || !strings.Contains(said, "line 1 of "+file) || strings.Contains(said, "hunter") {
			t.Errorf("%s: %s", written, said)
		}
	}
}

func TestALineWithOnlyNoBreakSpacesSaysSo(t *testing.T) {
	m := newMachine(t)
	m.secrets(testURL + "\u00a0ada\u00a0hunter2")
	_, err := m.try()
	failsWith(t, err, "no-break space")
}

func TestUserOptionSuggestsUsername(t *testing.T) {
	for _, tc := range []struct {
		uid     uint32
		helper  bool
		options string
		warned  bool
	}{
		{1234, false, "user=" + account.OwnName(), true},
		{0, true, "user=ada%hunter2", true},
		{1234, true, "user=someone-else", true},
		{1234, true, "user=" + account.OwnName(), false},
		{0, true, "user", false},
		{0, true, "user=ada,username=ada", false},
	} {
		m := newMachine(t)
		m.UID = tc.uid
		c, err := Load(m.Host, Request{URL: testURL, Options: []string{tc.options}, Helper: tc.helper})
		if err != nil {
			t.Fatal(err)
		}
		said := strings.Join(c.Warnings, "\n")
		equal(t, tc.options, strings.Contains(said, "did you mean username") && !strings.Contains(said, "hunter2"), tc.warned)
	}
	m := newMachine(t)
	m.conf("user ada")
	_, err := m.try()
	failsWith(t, err, "did you mean username?")
}
