package account

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

func TestLocalAccountsNeedNoProgram(t *testing.T) {
	s := sources{etc: t.TempDir(), getent: []string{"/no/getent"}, patience: time.Minute}
	const passwd = "#ada:x:1:1:::\n+::::::\nada:x:oops:1:::\nshort:x:3\nada:x:1001:100:Ada:/home/ada:/bin/sh"
	if err := os.WriteFile(filepath.Join(s.etc, "passwd"), []byte(passwd), 0o600); err != nil {
		t.Fatal(err)
	}
	if got, err := userOf(s.byName(users, "ada")); err != nil || got != (User{"ada", 1001, "/home/ada"}) {
		t.Errorf("ada is %v, %v", got, err)
	}
	if _, err := s.byName(users, "short"); !errors.Is(err, ErrUnknown) || !strings.Contains(err.Error(), "/no/getent") {
		t.Errorf("a missing name gives %v", err)
	}
}

func TestGetentIsAskedOnlyForNames(t *testing.T) {
	s := system()
	s.etc = t.TempDir()
	if got, err := s.byName(groups, "root"); err != nil || got.fields[0] != "root" {
		t.Errorf("root is %v, %v", got, err)
	}
	for _, name := range []string{"no-such-user", "", "4294967296", "+0", " 0", "--help", "-sfiles"} {
		if got, err := s.byName(users, name); !errors.Is(err, ErrUnknown) {
			t.Errorf("%q is %v, %v", name, got, err)
		}
	}
}

func TestAFailingServiceIsNotAnUnknownName(t *testing.T) {
	for script, want := range map[string]string{"exec /bin/sleep 60": "no answer within", "exit 1": "exit status 1", "echo what": "not an account"} {
		s := sources{etc: t.TempDir(), getent: []string{filepath.Join(t.TempDir(), "getent")}, patience: time.Minute}
		if strings.Contains(script, "sleep") {
			s.patience = 50 * time.Millisecond
		}
		if err := os.WriteFile(s.getent[0], []byte("#!/bin/sh\n"+script), 0o700); err != nil {
			t.Fatal(err)
		}
		if _, err := s.byName(users, "ada"); err == nil || errors.Is(err, ErrUnknown) || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v", script, err)
		}
	}
}
