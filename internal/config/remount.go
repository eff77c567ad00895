package config

import (
	"fmt"
	"reflect"
	"slices"
	"strings"
)

// Changeable are the settings that a remount can change.
type Changeable struct {
	ReadOnly, Exec, Writeback, Prefetch, Debug bool
	UploadRate, DownloadRate                   int64
}

const changeableNames = "ro, exec, writeback, prefetch, debug, upload_rate and download_rate"

// Changeable returns the part of c that a remount can change.
func (c *Config) Changeable() Changeable {
	return Changeable{c.ReadOnly, c.Exec, c.Writeback, c.Prefetch, c.Debug, c.UploadRate, c.DownloadRate}
}

// fixed is c without its Changeable.
func (c Config) fixed() Config {
	c.ReadOnly, c.Exec, c.Writeback, c.Prefetch, c.Debug = false, false, false, false, false
	c.UploadRate, c.DownloadRate = 0, 0
	return c
}

// IsRemount reports whether the options ask to change a mount that is running.
func (req Request) IsRemount() bool { return slices.Contains(splitOptions(req.Options), "remount") }

// Remounted returns the configuration of a running mount with a remount's options, and their warnings.
// What they leave out stays, and no file is read. mount(8) repeats the options of fstab, so one that
// cannot change is an error only if its value is new.
func (c *Config) Remounted(host Host, req Request) (*Config, error) {
	options := slices.DeleteFunc(splitOptions(req.Options), func(option string) bool {
		// Without a line in fstab, mount(8) passes what the mount table shows.
		name, _, _ := cutOption(option)
		return slices.Contains([]string{"remount", "user_id", "group_id", "max_read", "blksize", "seclabel"}, name)
	})
	next, warnings, err := c.with(host, req, options)
	if err != nil {
		return nil, err
	}
	var refused []string
	if !c.isAt(req.URL) {
		refused = append(refused, "the URL")
	}
	if !reflect.DeepEqual(next.fixed(), c.fixed()) {
		for _, option := range options {
			name, _, _ := cutOption(option)
			if alone, _, err := c.with(host, req, []string{option}); err == nil && !reflect.DeepEqual(alone.fixed(), c.fixed()) && !slices.Contains(refused, name) {
				refused = append(refused, name)
			}
		}
	}
	if len(refused) > 0 {
		return nil, fmt.Errorf("a remount cannot change %s, only %s; nothing was changed, so unmount and mount again", strings.Join(refused, ", "), changeableNames)
	}
	next.Warnings = warnings
	return next, nil
}

func (c *Config) isAt(typed string) bool {
	u, err := ParseURL(typed)
	if err != nil || u.User != nil && u.User.Username() != c.Username {
		return false
	}
	u.User = nil
	return u.String() == c.URL.String()
}

// with returns a copy of c with the options applied.
func (c *Config) with(host Host, req Request, options []string) (next *Config, warnings []string, err error) {
	next = &Config{}
	l := loader{host: host, config: next}
	if l.table, err = newTable(next); err != nil {
		return nil, nil, err
	}
	*next = *c
	next.Headers, next.Warnings = nil, nil
	if err := l.applyOptions(req, options); err != nil {
		return nil, nil, err
	}
	if err := l.resolvePaths(); err != nil {
		return nil, nil, err
	}
	// Headers add up, so one that is repeated would count as new.
	known := true
	for name, values := range next.Headers {
		known = known && !slices.ContainsFunc(values, func(value string) bool { return !slices.Contains(c.Headers[name], value) })
	}
	if known {
		next.Headers = c.Headers
	}
	warnings, next.Warnings = next.Warnings, c.Warnings
	return next, warnings, nil
}
