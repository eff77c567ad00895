package config

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/davfs/davfs/internal/base/account"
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
	if host.homeErr != nil && !errors.Is(host.homeErr, account.ErrUnknown) {
		// Going on would pass over the user's own settings.
		return nil, fmt.Errorf("cannot find your home folder: %w; try again, or set HOME", host.homeErr)
	}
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
	if err := l.resolvePaths(); err != nil {
		return nil, err
	}
	l.checkUserOption(options, req.Helper)
	if err := l.findSecrets(); err != nil {
		return nil, err
	}
	c.Given = options
	return c, nil
}

// checkUserOption catches user=NAME, which is the login for CIFS and means nothing here.
func (l *loader) checkUserOption(options []string, helper bool) {
	for _, option := range options {
		name, value, _ := cutOption(option)
		if name != "user" || value == "" || l.config.Username != "" {
			continue
		}
		// That is how mount(8) says who is mounting a line of fstab that has the option user.
		if helper && l.host.UID != 0 && value == account.OwnName() {
			continue
		}
		// The value is not repeated, as CIFS also takes NAME%PASSWORD.
		l.warn(errors.New("user=NAME belongs to mount(8) and is not the login; did you mean username=NAME?"))
	}
}

// Repeat returns arguments of -o that give this configuration again, from any working directory.
func (c *Config) Repeat() []string {
	options := slices.Clone(c.Given)
	settled := c.paths()
	settled["username"] = &c.Username
	for name, value := range settled {
		if *value != "" && !strings.Contains(*value, `"`) {
			options = append(options, name+`="`+*value+`"`)
		}
	}
	return options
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
			path, named = value, true
		}
	}
	path, err := l.host.absolute(path)
	if err != nil {
		return err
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

func (l *loader) resolvePaths() (err error) {
	c := l.config
	c.CACert = l.host.certificate(c.CACert, "certs")
	c.ServerCert = l.host.certificate(c.ServerCert, "certs")
	c.ClientCert = l.host.certificate(c.ClientCert, "certs/private")
	c.ClientKey = l.host.certificate(c.ClientKey, "certs/private")
	for _, path := range c.paths() {
		if *path, err = l.host.absolute(*path); err != nil {
			return err
		}
	}
	return nil
}

// paths are the settings that name local files.
func (c *Config) paths() map[string]*string {
	return map[string]*string{
		"cache_dir": &c.CacheDir, "secrets": &c.SecretsFile, "conf": &c.ConfFile, "log_file": &c.LogFile,
		"trust_ca_cert": &c.CACert, "trust_server_cert": &c.ServerCert, "clientcert": &c.ClientCert, "clientkey": &c.ClientKey,
	}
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
