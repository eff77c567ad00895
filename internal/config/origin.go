package config

import (
	"fmt"
	"strings"
)

// Origin tells where the password came from, and what was noticed on the way. It is for the message
// of a failed login, and holds no part of any password.
type Origin struct {
	// Source completes "the password came from". It is empty if there is no password.
	Source string
	// Stored is the place of the password that the files have, used or not, and Doubt is why
	// that may not be what its writer meant.
	Stored, Doubt string
	// Remarks say why the secrets file gave no password.
	Remarks []string
	// LoneName means that the user name is from a line without a password. It may be the password, and must not be shown.
	LoneName bool
	// File is the secrets file that a new line belongs in.
	File string
	// Proxy is the place of the proxy's login, if there is one.
	Proxy string
}

// Explain says it all in one line, which always names the secrets file.
func (o Origin) Explain() string {
	source := "the password came from " + o.Source
	switch {
	case o.Source == "":
		source = "no password was given"
	case o.Stored != "" && o.Source != o.Stored:
		source += ", not from " + o.Stored
	case o.Doubt != "":
		source += ", where " + o.Doubt
	}
	return strings.Join(append([]string{source}, o.Remarks...), "; ")
}

func (f textFile) place(ln line) string { return fmt.Sprintf("line %d of %s", ln.number, f.path) }

// doubtAbout looks for the usual ways in which a login is read otherwise than it was meant.
func doubtAbout(password string, ln line) string {
	switch {
	case ln.cut:
		return `a comment starts inside a word and has probably cut it short (put it in "double quotes")`
	case isQuoted(password, "'", "'") || isQuoted(password, "“", "”") || isQuoted(password, "‘", "’"):
		return `it has quotes that count as part of it (only "double quotes" do not)`
	case password != strings.TrimSpace(password):
		return "it starts or ends with a blank"
	}
	return ""
}

func isQuoted(s, open, end string) bool {
	s, ok := strings.CutPrefix(s, open)
	return ok && strings.HasSuffix(s, end)
}
