package config

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
)

// PasswordVariable names the environment variable that overrides stored passwords.
const PasswordVariable = "DAVFS_PASSWORD"

type login struct {
	user, password string
	hasPassword    bool
}

// findSecrets fills in credentials from the secrets files, ~/.netrc and the environment.
func (l *loader) findSecrets() error {
	c := l.config
	var paths []string
	if l.host.UID == 0 {
		paths = append(paths, filepath.Join(l.host.SystemDir, "secrets"))
	}
	paths = append(paths, cmp.Or(c.SecretsFile, l.host.userFile("secrets")))
	var stored login
	for _, path := range paths {
		file, err := readTextFile(path)
		if errors.Is(err, fs.ErrNotExist) {
			if path != "" && path == c.SecretsFile {
				l.warn(fmt.Errorf("the secrets file %s does not exist", path))
			}
			continue
		}
		if err != nil {
			return fmt.Errorf("cannot read the secrets: %w; check its path and owner", err)
		}
		if err := l.checkPrivate(path, file.owner, file.mode); err != nil {
			return err
		}
		if err := l.applySecrets(file, &stored); err != nil {
			return err
		}
	}
	if stored.user == "" {
		stored = l.netrcLogin()
	}
	c.Username = cmp.Or(c.Username, stored.user)
	if c.PasswordCommand == "" {
		c.Secrets.Password, c.Secrets.EmptyPassword = stored.password, stored.hasPassword && stored.password == ""
	}
	c.Secrets.Password = cmp.Or(l.host.Getenv(PasswordVariable), c.Secrets.Password)

	if key := cmp.Or(c.ClientKey, c.ClientCert); key != "" {
		if info, err := os.Stat(key); err == nil {
			return l.checkPrivate(key, owner(info), info.Mode())
		}
	}
	return nil
}

// StoredPassword reads the secrets files and ~/.netrc again, and returns what they now have for the same user.
func (c *Config) StoredPassword(host Host) (string, error) {
	again := *c
	again.Warnings = nil
	err := (&loader{host: host, config: &again}).findSecrets()
	return again.Secrets.Password, err
}

// checkPrivate holds davfs2's rule for files with secrets in them.
func (l *loader) checkPrivate(path string, owner uint32, mode fs.FileMode) error {
	if owner != l.host.UID {
		return fmt.Errorf("%s holds secrets and belongs to another user; run chown %d %s", path, l.host.UID, path)
	}
	if mode&(0o177|fs.ModeSetuid|fs.ModeSetgid|fs.ModeSticky) != 0 {
		return fmt.Errorf("%s holds secrets and has mode %03o; run chmod 600 %s", path, mode.Perm(), path)
	}
	return nil
}

// applySecrets takes the lines that concern this mount; the last of each kind wins.
func (l *loader) applySecrets(file textFile, stored *login) error {
	lines, err := file.lines()
	if err != nil {
		return err
	}
	c := l.config
	for _, ln := range lines {
		if len(ln.fields) == 1 {
			return file.errorAt(ln.number, errors.New("only one field; write a URL or mount point, a user name and a password"))
		}
		key, entry := ln.fields[0], login{user: ln.fields[1]}
		if len(ln.fields) == 3 {
			entry.password, entry.hasPassword = ln.fields[2], true
		}
		switch {
		case c.ClientCert != "" && (key == c.ClientCert || key == filepath.Base(c.ClientCert)):
			c.Secrets.CertPassword = ln.fields[1]
		case l.namesServer(key):
			if c.Username == "" || c.Username == entry.user {
				*stored = entry
				l.checkEncoding(file, ln)
			}
		case l.namesProxy(key):
			c.Secrets.ProxyUser, c.Secrets.ProxyPassword = entry.user, entry.password
		}
	}
	return nil
}

func (l *loader) namesServer(key string) bool {
	if strings.HasPrefix(key, "/") || strings.HasPrefix(key, "~") {
		return l.isMountPoint(key)
	}
	u, err := ParseURL(key)
	return err == nil && u.String() == l.config.URL.String()
}

func (l *loader) namesProxy(key string) bool {
	if key == "proxy" {
		return true
	}
	proxy, err := l.config.ProxyFor(l.host.Getenv)(l.config.URL)
	return err == nil && proxy != nil && (strings.EqualFold(key, proxy.Host) || strings.EqualFold(key, proxy.Hostname()))
}
