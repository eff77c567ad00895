package config

import (
	"errors"
	"fmt"
	"net"
	"net/url"
	"path"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

// The errors here never quote the URL, which may hold a password.
var (
	errURLForm     = errors.New("the URL has no valid host and port; write it as https://HOST[:PORT]/PATH, with an IPv6 address in brackets")
	errURLPassword = errors.New("the URL holds a password, which other users could see; put it in the secrets file or DAVFS_PASSWORD")
)

// ParseURL reads a server's address as people type it. The result keeps a user name, has no
// default port, and its path ends in a slash. The path is taken as percent-encoded if it can be,
// and otherwise literally; ? and # are always part of it.
func ParseURL(typed string) (*url.URL, error) {
	typed = unquote(strings.TrimSpace(typed))
	scheme, rest, ok := strings.Cut(typed, "://")
	if !ok {
		scheme, rest = "http", typed
	}
	switch strings.ToLower(scheme) {
	case "http", "dav", "webdav":
		scheme = "http"
	case "https", "davs", "webdavs":
		scheme = "https"
	default:
		return nil, errors.New("the URL is not a WebDAV address; start it with https://, http://, davs:// or dav://")
	}
	authority, folder, _ := strings.Cut(rest, "/")
	u, err := url.Parse(scheme + "://" + authority)
	if err != nil || strings.ContainsAny(authority, "?#") || strings.HasSuffix(authority, ":") || !validHost(u) {
		return nil, errURLForm
	}
	if _, has := u.User.Password(); has {
		return nil, errURLPassword
	}
	if !strings.Contains(u.Host, "%") { // An IPv6 zone is an interface's name, where case matters.
		u.Host = strings.ToLower(u.Host)
	}
	u.Host = strings.TrimSuffix(u.Host, ":"+defaultPort(scheme))
	if decoded, err := url.PathUnescape(folder); err == nil {
		folder = decoded
	}
	if strings.ContainsFunc(folder, unicode.IsControl) {
		return nil, errors.New("the URL holds a control character; type it again on one line")
	}
	u.Path = strings.TrimSuffix(path.Clean("/"+folder), "/") + "/"
	return u, nil
}

// ParseEndpoint reads an exact http or https URL.
func ParseEndpoint(s string) (*url.URL, error) {
	u, err := url.Parse(s)
	if err != nil || !validHost(u) || u.User != nil || (u.Scheme != "http" && u.Scheme != "https") {
		return nil, errors.New("use a full https:// or http:// URL without credentials")
	}
	return u, nil
}

// ParseProxy reads HOST[:PORT] or a proxy's URL.
func ParseProxy(s string) (*url.URL, error) {
	bare := !strings.Contains(s, "://")
	if bare {
		s = "http://" + s
	}
	u, err := url.Parse(s)
	if err != nil || !validHost(u) {
		return nil, errors.New("use HOST[:PORT] or a URL")
	}
	switch u.Scheme {
	case "http", "https", "socks5", "socks5h":
	default:
		return nil, fmt.Errorf("use an http, https or socks5 proxy, not %s", u.Scheme)
	}
	if bare && u.Port() == "" {
		u.Host = net.JoinHostPort(u.Hostname(), "8080")
	}
	return u, nil
}

func validHost(u *url.URL) bool {
	if port := u.Port(); port != "" {
		if n, err := strconv.ParseUint(port, 10, 16); err != nil || n == 0 {
			return false
		}
	}
	name := u.Hostname()
	return name != "" && utf8.ValidString(name) && (strings.HasPrefix(u.Host, "[") || !strings.Contains(name, ":"))
}

func defaultPort(scheme string) string {
	if scheme == "https" {
		return "443"
	}
	return "80"
}

func unquote(s string) string {
	if len(s) >= 2 && s[0] == s[len(s)-1] && (s[0] == '"' || s[0] == '\'') {
		return s[1 : len(s)-1]
	}
	return s
}
