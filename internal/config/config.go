// Package config turns what a user wrote (a URL, -o options, davfs2.conf, secrets, .netrc)
// into one Config. Every setting is defined once, in the table in settings.go.
package config

import (
	"net/http"
	"net/url"
	"time"
)

// Config is everything that decides how one server is reached and mounted.
// It is plain data, so that it can be handed to the daemon.
type Config struct {
	// URL has no credentials, and its path ends in a slash.
	URL *url.URL
	// Source is the URL as the mount table shows it: as typed, so that mount -a recognises it.
	Source string
	// Dir is the mount point, absolute; empty when nothing is to be mounted.
	Dir string

	UID, GID          uint32
	FileMode, DirMode uint32
	ReadOnly          bool
	Exec              bool
	AllowOther        bool
	Symlinks          bool
	FollowLinks       bool
	StoreOwners       bool
	FolderGroups      bool

	Writeback      bool
	PartialUpdates bool
	UseLocks       bool
	LockOwner      string
	LockTimeout    time.Duration

	CacheDir                string
	CacheSize, MaxBacklog   int64
	FileRefresh, DirRefresh time.Duration
	Prefetch, FollowAppends bool

	Timeout, ConnectTimeout  time.Duration
	MaxConns                 int
	UploadRate, DownloadRate int64
	Proxy                    string
	UseProxy                 bool
	Headers                  http.Header
	Cookies                  int
	Inode32                  bool
	WrongLengths             bool
	ServerCharset            string
	JMAP                     string

	Username        string
	PasswordCommand string
	TokenCommand    string
	SendBasic       bool
	AskAuth         bool
	SecretsFile     string
	CACert          string
	ServerCert      string
	ClientCert      string
	ClientKey       string

	Notify      bool
	ConfFile    string
	LogFile     string
	Debug       bool
	DebugKernel bool

	Secrets Secrets
	Origin  Origin
	// Given are the items of -o.
	Given []string
	// Warnings are things to tell the user that do not stop the mount.
	Warnings []string
}

// Secrets are the values that must never be printed.
type Secrets struct {
	Password string
	// EmptyPassword means that the secrets file says "", so there is nothing to ask for.
	EmptyPassword bool
	Token         string
	CertPassword  string
	ProxyUser     string
	ProxyPassword string
}

// String keeps secrets out of formatted output.
func (Secrets) String() string { return "(hidden)" }

// Identity names whose data a state folder holds: the URL, with the user name if there is one.
// It is itself a URL that Load accepts.
func (c *Config) Identity() string {
	u := *c.URL
	if c.Username != "" {
		u.User = url.User(c.Username)
	}
	return u.String()
}
