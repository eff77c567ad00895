package config

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"strings"
	"unicode/utf8"
)

// Request is what the command line says.
type Request struct {
	URL string
	// Dir selects sections and secrets by mount point. It may be empty.
	Dir string
	// Options are the arguments of -o, each a comma-separated list.
	Options []string
	// Helper means a call from mount(8), where davfs2's habits hold: root's mounts are open to
	// other users, and an unknown option is only a warning.
	Helper bool
	// Sloppy drops that warning.
	Sloppy bool
}

type loader struct {
	host   Host
	config *Config
	table  table
}

// Load reads the system's davfs2.conf, the user's, and the options, each overriding the one
// before, and then finds stored credentials. It runs no command and asks nothing.
func Load(host Host, req Request) (*Config, error) {
	u, err := ParseURL(req.URL)
	if err != nil {
		return nil, err
	}
	c := &Config{URL: u, UID: host.UID, GID: host.GID, AllowOther: req.Helper && host.UID == 0}
	if req.Dir != "" {
		c.Dir = RealPath(req.Dir)
	}
	l := loader{host: host, config: c}
	if l.table, err = newTable(c); err != nil {
		return nil, err
	}
	options := splitOptions(req.Options)
	if err := l.applyFiles(options); err != nil {
		return nil, err
	}
	c.Source = unquote(strings.TrimSpace(req.URL))
	if u.User != nil {
		c.Username, u.User = u.User.Username(), nil
		c.Source = u.String()
	}
	if err := l.applyOptions(req, options); err != nil {
		return nil, err
	}
	l.resolvePaths()
	if err := l.findSecrets(); err != nil {
		return nil, err
	}
	return c, nil
}

func (l *loader) applyOptions(req Request, options []string) error {
	for _, option := range options {
		err := l.table.applyOption(option)
		switch {
		case err == nil:
		case !req.Helper || !errors.Is(err, errUnknown):
			return err
		case !req.Sloppy:
			l.warn(fmt.Errorf("ignoring %w", err))
		}
	}
	return nil
}

func (l *loader) applyFiles(options []string) error {
	if err := l.applyPath(filepath.Join(l.host.SystemDir, "davfs2.conf"), false); err != nil {
		return err
	}
	if l.host.UID != 0 {
		// As in davfs2, the system's cache folder is root's.
		l.config.CacheDir = ""
	}
	path, named := l.host.userFile("davfs2.conf"), false
	for _, option := range options {
		if name, value, _ := cutOption(option); name == "conf" && value != "" {
			path, named = l.host.absolute(value), true
		}
	}
	return l.applyPath(path, named)
}

func (l *loader) applyPath(path string, required bool) error {
	file, err := readTextFile(path)
	if errors.Is(err, fs.ErrNotExist) && !required {
		return nil
	}
	if err != nil {
		return fmt.Errorf("cannot read the configuration: %w; check its path and permissions", err)
	}
	return l.applyFile(file)
}

func (l *loader) resolvePaths() {
	c := l.config
	for _, path := range []*string{&c.CacheDir, &c.SecretsFile, &c.ConfFile, &c.LogFile} {
		*path = l.host.absolute(*path)
	}
	c.CACert = l.host.certificate(c.CACert, "certs")
	c.ServerCert = l.host.certificate(c.ServerCert, "certs")
	c.ClientCert = l.host.certificate(c.ClientCert, "certs/private")
	c.ClientKey = l.host.certificate(c.ClientKey, "certs/private")
}

// checkEncoding warns of a line in a legacy code page, since the file does not say which.
func (l *loader) checkEncoding(file textFile, ln line) {
	if !utf8.ValidString(strings.Join(ln.fields, " ")) {
		l.warn(file.errorAt(ln.number, errors.New("the line is not UTF-8, so its accents may be misread; save the file as UTF-8")))
	}
}

func (l *loader) warn(err error) {
	l.config.Warnings = append(l.config.Warnings, err.Error())
}
