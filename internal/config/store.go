package config

import (
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"path/filepath"
	"slices"
	"strings"
	"unicode"

	"golang.org/x/sys/unix"

	"github.com/davfs/davfs/internal/base/disk"
)

// SecretsToWrite returns the secrets file that has the last word for this configuration. It fails if
// that could not be written, so that nobody signs in for nothing.
func (c *Config) SecretsToWrite() (string, error) {
	if !filepath.IsAbs(c.Origin.File) {
		return "", errors.New("there is no home folder for the secrets file; name one with -o secrets=FILE")
	}
	path := RealPath(c.Origin.File)
	err := disk.MakeFolder(disk.Local{}, filepath.Dir(path))
	if err == nil {
		err = unix.Access(filepath.Dir(path), unix.W_OK)
	}
	if err != nil {
		return "", fmt.Errorf("cannot write the secrets file %s: %w; name another with -o secrets=FILE", path, err)
	}
	return path, nil
}

// StoreLogin adds a line to a secrets file, in place of any for the same URL and user.
func StoreLogin(path string, server *url.URL, user, password string) error {
	if strings.ContainsFunc(user+password, unicode.IsControl) {
		return errors.New("the login holds a control character, which a secrets file cannot")
	}
	file, err := readTextFile(path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	kept := slices.DeleteFunc(slices.Collect(strings.Lines(file.text)), func(text string) bool {
		ln, err := splitFields(strings.TrimSuffix(text, "\n"))
		if err != nil || len(ln.fields) < 2 || ln.fields[1] != user {
			return false
		}
		u, err := ParseURL(ln.fields[0])
		return err == nil && u.String() == server.String()
	})
	text := strings.Join(kept, "")
	if text != "" && !strings.HasSuffix(text, "\n") {
		text += "\n"
	}
	return disk.Replace(path, []byte(text+quoteField(server.String())+" "+quoteField(user)+" "+quoteField(password)+"\n"))
}

func quoteField(value string) string {
	if value != "" && !strings.ContainsAny(value, " #\"\\") {
		return value
	}
	return `"` + strings.NewReplacer(`\`, `\\`, `"`, `\"`).Replace(value) + `"`
}
