package config

import (
	"cmp"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
)

type netrcEntry struct {
	host string
	login
}

// netrcLogin is the first entry of ~/.netrc for the server's host. A default entry is not used:
// it would offer one password to any server.
func (l *loader) netrcLogin() login {
	c := l.config
	file, err := readTextFile(cmp.Or(l.host.Getenv("NETRC"), filepath.Join(cmp.Or(l.host.Home, "/"), ".netrc")))
	if err != nil {
		return login{}
	}
	for _, entry := range parseNetrc(file.text) {
		sameHost := strings.EqualFold(entry.host, c.URL.Hostname()) || strings.EqualFold(entry.host, c.URL.Host)
		if !sameHost || (c.Username != "" && c.Username != entry.user) {
			continue
		}
		if file.mode&0o077 != 0 {
			l.warn(fmt.Errorf("other users can read the passwords in %s; run chmod 600 %s", file.path, file.path))
		}
		entry.place, entry.hasPassword = file.path, entry.password != ""
		return entry.login
	}
	return login{}
}

// parseNetrc reads the format as curl does, with quoted values. The Go libraries for it know no
// quotes, or split a password at the second byte of "à".
func parseNetrc(text string) []netrcEntry {
	afterPassword := []string{"", "machine", "default", "login", "account", "macdef"}
	entries := []netrcEntry{{}}
	for text != "" {
		var keyword string
		if text = strings.TrimLeft(text, " \t\n"); strings.HasPrefix(text, "#") {
			_, text, _ = strings.Cut(text, "\n")
			continue
		}
		keyword, text = cutNetrcWord(text)
		entry := &entries[len(entries)-1]
		switch keyword {
		case "machine":
			var host string
			host, text = cutNetrcWord(text)
			entries = append(entries, netrcEntry{host: host})
		case "default":
			entries = append(entries, netrcEntry{})
		case "login":
			entry.user, text = cutNetrcWord(text)
		case "password":
			entry.password, text = cutNetrcWord(text)
			if next, _ := cutNetrcWord(text); !slices.Contains(afterPassword, next) && next[0] != '#' {
				entry.doubt = `a blank has probably cut it short (put it in "double quotes")`
			}
		case "account":
			_, text = cutNetrcWord(text)
		case "macdef":
			_, text, _ = strings.Cut(text, "\n\n")
		}
	}
	return entries
}

func cutNetrcWord(text string) (word, rest string) {
	text = strings.TrimLeft(text, " \t\n")
	if strings.HasPrefix(text, `"`) {
		if word, rest, err := cutQuoted(text, " \t\n"); err == nil {
			return word, rest
		}
	}
	if end := strings.IndexAny(text, " \t\n"); end >= 0 {
		return text[:end], text[end:]
	}
	return text, ""
}
