package auth

import (
	"cmp"
	"encoding/base64"
	"net/http"
	"strconv"
	"strings"
	"sync/atomic"

	"github.com/icholy/digest"
)

// method is one way to fill in Authorization: a fixed header, or Digest with one nonce.
type method struct {
	name   string
	header string
	// unasked means that no challenge has named this method, so the server may be ignoring it.
	unasked bool

	digest         *digest.Challenge
	user, password string
	uses           atomic.Int64
}

func basic(user, password string) *method {
	return &method{name: "Basic", header: "Basic " + base64.StdEncoding.EncodeToString([]byte(user+":"+password))}
}

func bearer(token string) *method {
	return &method{name: "Bearer", header: "Bearer " + token}
}

// strongest picks Digest with SHA-2 over Digest with MD5 over Basic; nil if none is offered.
func strongest(challenges []challenge, user, password string) *method {
	var best *method
	for _, c := range challenges {
		switch {
		case strings.EqualFold(c.scheme, "Basic") && best == nil:
			best = basic(user, password)
		case strings.EqualFold(c.scheme, "Digest"):
			d := c.digest()
			if digest.CanDigest(d) && (best == nil || !strings.Contains(best.name, "SHA")) {
				name := "Digest " + strings.ToUpper(cmp.Or(d.Algorithm, "MD5"))
				best = &method{name: name, digest: d, user: user, password: password}
			}
		}
	}
	return best
}

func (m *method) authorize(req *http.Request) (string, error) {
	if m.digest == nil {
		return m.header, nil
	}
	credentials, err := digest.Digest(m.digest, digest.Options{
		Method: req.Method, URI: req.URL.RequestURI(), GetBody: req.GetBody,
		Count: int(m.uses.Add(1)), Username: m.user, Password: m.password,
	})
	if err != nil {
		return "", err
	}
	// The library quotes as Go does, which alters bytes that are not printable UTF-8.
	header := credentials.String()
	for _, value := range []string{credentials.Username, credentials.Realm} {
		header = strings.Replace(header, strconv.Quote(value), `"`+strings.NewReplacer(`\`, `\\`, `"`, `\"`).Replace(value)+`"`, 1)
	}
	return header, nil
}

// expires reports whether the server may stop accepting this method while the password stays right.
func (m *method) expires() bool { return m.name != "Basic" }

func (m *method) stale() bool { return m.digest != nil && m.digest.Stale }

func (m *method) sameNonce(other *method) bool {
	return m.digest != nil && other.digest != nil && m.digest.Nonce == other.digest.Nonce
}

// withNextNonce follows the server's Authentication-Info; nil if that names no new nonce.
func (m *method) withNextNonce(h http.Header) *method {
	if m.digest == nil {
		return nil
	}
	info := h.Get("Authentication-Info")
	if !strings.Contains(info, "nextnonce") {
		return nil
	}
	next := *m.digest
	next.Nonce = parseChallenges([]string{"Digest " + info})[0].params["nextnonce"]
	if next.Nonce == "" || next.Nonce == m.digest.Nonce {
		return nil
	}
	return &method{name: m.name, digest: &next, user: m.user, password: m.password}
}
