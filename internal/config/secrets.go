package config

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// PasswordVariable names the environment variable that overrides stored passwords.
const PasswordVariable = "DAVFS_PASSWORD"

type login struct {
	user, password string
	hasPassword    bool
	// place is where it is written, and doubt why it may have been misread.
	place, doubt string
}

// findSecrets fills in credentials from the secrets files, ~/.netrc and the environment.
func (l *loader) findSecrets() error {
	c := l.config
	c.Origin = Origin{}
	stored, err := l.readSecrets()
	if err != nil {
		return err
	}
	if stored.user == "" {
		stored = l.netrcLogin()
	}
	c.Username = cmp.Or(c.Username, stored.user)
	if stored.hasPassword {
		c.Origin.Stored, c.Origin.Doubt = stored.place, stored.doubt
	}
	if c.PasswordCommand == "" {
		c.Secrets.Password, c.Secrets.EmptyPassword = stored.password, stored.hasPassword && stored.password == ""
		c.Origin.Source = c.Origin.Stored
	}
	if password := l.host.Getenv(PasswordVariable); password != "" {
		c.Secrets.Password, c.Origin.Source = password, PasswordVariable
	}

	if key := cmp.Or(c.ClientKey, c.ClientCert); key != "" {
		if info, err := os.Stat(key); err == nil {
			return l.checkPrivate(key, owner(info), info.Mode())
		}
	}
	return nil
}

// readSecrets returns the last login for this mount in the secrets files, and notes why if it has no password.
func (l *loader) readSecrets() (stored login, err error) {
	c, system := l.config, filepath.Join(l.host.SystemDir, "secrets")
	paths := []string{cmp.Or(c.SecretsFile, l.host.userFile("secrets"))}
	if l.host.UID == 0 {
		paths = []string{system, c.SecretsFile}
		// The root of a user namespace is an ordinary user to the system, and has that user's file.
		if _, err := readTextFile(system); errors.Is(err, fs.ErrPermission) && l.host.Home != "" {
			paths[1] = cmp.Or(c.SecretsFile, filepath.Join(l.host.Home, ".davfs2", "secrets"))
		}
	}
	c.Origin.File = "~/.davfs2/secrets"
	var remarks []string
	for _, path := range slices.Compact(paths) {
		if path == "" {
			continue
		}
		c.Origin.File = path
		file, err := readTextFile(path)
		if errors.Is(err, fs.ErrNotExist) {
			missing := fmt.Errorf("the secrets file %s does not exist", path)
			if path == c.SecretsFile {
				l.warn(missing)
			}
			if path == c.SecretsFile || c.SecretsFile == "" {
				remarks = append(remarks, missing.Error())
			}
			continue
		}
		if errors.Is(err, fs.ErrPermission) && path == system && path != c.SecretsFile {
			remarks = append(remarks, "you may not read the secrets file "+path)
			continue
		}
		if err != nil {
			return login{}, fmt.Errorf("cannot read the secrets: %w; check its path and owner", err)
		}
		if err := l.checkPrivate(path, file.owner, file.mode); err != nil {
			return login{}, err
		}
		misses, err := l.applySecrets(file, &stored)
		if err != nil {
			return login{}, err
		}
		remarks = append(append(remarks, "the secrets file "+path+" has no line for this mount"), likeliest(misses)...)
	}
	switch {
	case stored.user == "":
		c.Origin.Remarks = slices.Concat(remarks, l.passedOver(system))
	case !stored.hasPassword:
		c.Origin.LoneName = c.Username == ""
		c.Origin.Remarks = []string{stored.place + " has only one field after the URL or mount point, which is taken for the user name"}
		if stored.doubt != "" {
			c.Origin.Remarks[0] += `; a comment has probably cut off the password (put it in "double quotes")`
		}
	}
	return stored, nil
}

// passedOver names a secrets file that exists, and that this user might expect to be read.
func (l *loader) passedOver(system string) []string {
	path, why := system, " is read only for root"
	if l.host.UID == 0 {
		path, why = filepath.Join(cmp.Or(l.host.Home, "/"), ".davfs2", "secrets"), " is not read for root"
	} else if l.host.Home == "" && l.config.SecretsFile == "" {
		return []string{"there is no home folder, and so no ~/.davfs2/secrets"}
	}
	if _, err := os.Stat(path); err != nil || path == l.config.Origin.File {
		return nil
	}
	return []string{path + why}
}

// StoredPassword reads the secrets files and ~/.netrc again, and returns what they now have for the same user.
func (c *Config) StoredPassword(host Host) (string, Origin, error) {
	again := *c
	again.Warnings = nil
	err := (&loader{host: host, config: &again}).findSecrets()
	return again.Secrets.Password, again.Origin, err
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
// It returns those that nearly do.
func (l *loader) applySecrets(file textFile, stored *login) (misses []nearMiss, err error) {
	lines, err := file.lines()
	if err != nil {
		return nil, err
	}
	c := l.config
	for _, ln := range lines {
		if len(ln.fields) == 1 && hasOddBlank(ln.fields[0]) {
			return nil, file.errorAt(ln.number, errors.New("the line "+oddBlankAdvice))
		}
		if len(ln.fields) == 1 {
			return nil, file.errorAt(ln.number, errors.New("only one field; write a URL or mount point, a user name and a password"))
		}
		key, entry := ln.fields[0], login{user: ln.fields[1], place: file.place(ln)}
		if len(ln.fields) == 3 {
			entry.password, entry.hasPassword = ln.fields[2], true
		}
		entry.doubt = doubtAbout(entry.password, ln)
		switch {
		case c.ClientCert != "" && (key == c.ClientCert || key == filepath.Base(c.ClientCert)):
			c.Secrets.CertPassword = ln.fields[1]
		case l.namesServer(key):
			if c.Username != "" && c.Username != entry.user {
				misses = append(misses, nearMiss{line: ln.number, how: "is for another user name"})
				continue
			}
			*stored = entry
			l.checkEncoding(file, ln)
		case l.namesProxy(key):
			c.Secrets.ProxyUser, c.Secrets.ProxyPassword, c.Origin.Proxy = entry.user, entry.password, entry.place
			if entry.doubt != "" {
				c.Origin.Proxy += ", where " + entry.doubt
			}
		default:
			if how, distance := l.compare(key); how != "" {
				misses = append(misses, nearMiss{ln.number, how, distance})
			}
		}
	}
	return misses, nil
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
