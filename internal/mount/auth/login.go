package auth

import (
	"cmp"
	"context"
	"log/slog"
	"net"
	"net/http"
	"net/url"
	"os"
	"sync"
	"sync/atomic"
	"unicode/utf8"

	"golang.org/x/text/encoding/charmap"

	"github.com/davfs/davfs/internal/config"
)

// login holds the user's credentials and the method that the server wants them in.
type login struct {
	base         *url.URL
	logger       *slog.Logger
	tokenCommand string
	// exposed means that requests leave this machine unencrypted.
	exposed bool
	// guest is set once it is settled that the password waits for a challenge.
	guest atomic.Bool
	// current is nil until a method is known.
	current atomic.Pointer[method]
	// proven is set once the server has accepted the credentials.
	proven     atomic.Bool
	challenges atomic.Pointer[[]challenge]
	warnOnce   sync.Once
	source     source
	// renewals counts the times that the password has been replaced.
	renewals atomic.Int64

	// mu guards user and password, and lets one request at a time replace current.
	mu             sync.Mutex
	user, password string
}

// attempt is how one send of a request was authorized. It is zero if it was not.
type attempt struct {
	method *method
	header string
}

// asked reports whether the send had credentials that the server, or the user, called for.
func (a attempt) asked() bool { return a.method != nil && !a.method.unasked }

// round is what has been tried for one request.
type round struct {
	newNonce, newToken bool
	// offer is the method for the next send only, after the server gave guestStatus without one.
	offer       *method
	guestStatus int
}

func newLogin(c *config.Config, base *url.URL, logger *slog.Logger) *login {
	l := &login{base: base, logger: logger, tokenCommand: c.TokenCommand, user: c.Username, password: c.Secrets.Password}
	l.source.config, l.source.stored = c, c.Secrets.Password
	l.source.origin.Store(new(c.Origin))
	proxy, _ := c.ProxyFor(os.Getenv)(base)
	l.exposed = base.Scheme == "http" && (!isLoopback(base.Hostname()) || proxy != nil && !isLoopback(proxy.Hostname()))
	switch {
	case c.TokenCommand != "":
		l.use(bearer(c.Secrets.Token))
	case c.SendBasic && c.Username != "":
		l.use(basic(l.user, l.password))
	}
	return l
}

func (l *login) hasPassword() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.user != ""
}

func (l *login) use(m *method) {
	l.current.Store(m)
	if m.digest == nil && l.exposed {
		l.warnOnce.Do(func() {
			l.logger.Warn("credentials cross the network unencrypted; use an https:// URL", "scheme", m.name, "host", l.base.Host)
		})
	}
}

func isLoopback(host string) bool {
	return host == "localhost" || net.ParseIP(host).IsLoopback()
}

func (l *login) authorize(req *http.Request, offer *method) (attempt, error) {
	m := cmp.Or(offer, l.current.Load())
	if m == nil {
		return attempt{}, nil
	}
	header, err := m.authorize(req)
	return attempt{m, header}, err
}

// accepted notes that the server took the credentials, and the nonce that it wants next.
func (l *login) accepted(sent attempt, h http.Header) {
	if !sent.method.unasked {
		l.proven.Store(true)
	}
	if next := sent.method.withNextNonce(h); next != nil {
		l.current.CompareAndSwap(sent.method, next)
	}
}

// answer takes in a 401 and reports whether sending the request again may succeed.
func (l *login) answer(ctx context.Context, h http.Header, sent attempt, tried *round) bool {
	challenges := parseChallenges(h.Values("WWW-Authenticate"))
	l.challenges.Store(&challenges)

	l.mu.Lock()
	defer l.mu.Unlock()
	if l.tokenCommand != "" {
		return l.refreshToken(ctx, sent, tried)
	}
	if l.user == "" {
		return false
	}
	next := strongest(challenges, l.user, l.password)
	switch {
	case next == nil:
		return false
	case sent.method == nil, next.name != sent.method.name, next.stale():
	case next.digest != nil && l.proven.Load() && !tried.newNonce:
		// A server that has restarted, or that minds the order of nonce counts, does not say "stale".
		tried.newNonce = true
	case l.recode():
		next = strongest(challenges, l.user, l.password)
	default:
		return false
	}
	if current := l.current.Load(); current != nil && current != sent.method && current.sameNonce(next) {
		return true // Starting that nonce's count again would look like a replay.
	}
	l.use(next)
	return true
}

// recode rereads rejected credentials that are not UTF-8 as Windows-1252, which is how Notepad
// saves "ANSI". It reports whether that changed them.
func (l *login) recode() bool {
	if l.proven.Load() || utf8.ValidString(l.user+l.password) {
		return false
	}
	l.logger.Warn("the credentials are not UTF-8 and were rejected as they are; trying them as Windows-1252")
	decoder := charmap.Windows1252.NewDecoder()
	for _, s := range []*string{&l.user, &l.password} {
		if !utf8.ValidString(*s) {
			*s, _ = decoder.String(*s)
		}
	}
	return true
}

func (l *login) refreshToken(ctx context.Context, sent attempt, tried *round) bool {
	if l.current.Load() != sent.method {
		return true // Another request has refreshed it meanwhile.
	}
	if tried.newToken {
		return false
	}
	tried.newToken = true
	token, err := RunCommand(ctx, "bearer_token_command", l.tokenCommand)
	if err != nil {
		l.logger.Warn("cannot refresh the token", "error", err)
		return false
	}
	next := bearer(token)
	if next.header == sent.header {
		return false
	}
	l.use(next)
	return true
}

func (l *login) scheme() string {
	if m := l.current.Load(); m != nil {
		return m.name
	}
	return ""
}

func (l *login) offered() []string {
	var schemes []string
	if challenges := l.challenges.Load(); challenges != nil {
		for _, c := range *challenges {
			schemes = append(schemes, c.scheme)
		}
	}
	return schemes
}
