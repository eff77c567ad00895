package doctor

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net/http/httptrace"
	"net/netip"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/mount/daemon"
)

const (
	expirySoon   = 14 * 24 * time.Hour
	nothingWorks = "a mount fails the same way"
)

// contact is how far the first requests got.
type contact struct {
	mu       sync.Mutex // guards the rest
	address  string
	tls      *tls.ConnectionState
	answered bool
}

func (c *contact) trace(ctx context.Context) context.Context {
	locked := func(note func()) {
		c.mu.Lock()
		defer c.mu.Unlock()
		note()
	}
	return httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{
		ConnectDone: func(_, address string, err error) {
			if err == nil {
				locked(func() { c.address = address })
			}
		},
		TLSHandshakeDone:     func(state tls.ConnectionState, _ error) { locked(func() { c.tls = &state }) },
		GotFirstResponseByte: func() { locked(func() { c.answered = true }) },
	})
}

// connect reports on each layer up to the one that fails.
func (e *Exam) connect(ctx context.Context) bool {
	var seen contact
	err := daemon.WithCredentials(ctx, e.Config, func() (err error) {
		e.disconnect()
		if e.conn, err = daemon.Dial(e.Config, e.logger()); err != nil {
			return err
		}
		return e.conn.Connect(seen.trace(ctx))
	})
	seen.mu.Lock()
	defer seen.mu.Unlock()
	switch {
	case e.conn == nil:
		return e.refuse("settings", err)
	case errors.Is(err, daemon.ErrWantsTLS):
		e.say("reachability", OK, "connected to "+seen.address, e.route())
		return e.refuse("tls", err)
	case err != nil && !seen.answered && (seen.tls == nil || errors.Is(err, davclient.ErrUnreachable)):
		return e.refuse("reachability", err)
	}
	e.say("reachability", OK, "connected to "+seen.address, e.route())
	if err != nil && !seen.answered {
		return e.refuse("tls", err)
	}
	e.describeTLS(seen.tls)
	if err != nil {
		e.refuseAnswer(ctx, err)
		return false
	}
	e.describeAuth()
	e.say("webdav", OK, cmp.Or(e.conn.Client.Capabilities().Server, "the server gives no name"), e.Config.URL.String()+" can be mounted")
	e.checkAddress(ctx)
	return true
}

// refuseAnswer reports a server that was reached, and would not be mounted.
func (e *Exam) refuseAnswer(ctx context.Context, err error) {
	if !isLoginFailure(err) {
		e.refuse("webdav", err)
		e.suggestNextcloudURL(ctx, true)
		return
	}
	e.refuse("auth", err)
	// At a WebDAV address, a failed login is only that.
	if !strings.Contains(e.Config.URL.Path, "/remote.php/") {
		e.suggestNextcloudURL(ctx, false)
	}
}

func (e *Exam) refuse(check string, err error) bool {
	// The advice to run this very command is for those who tried to mount.
	found, _, _ := strings.Cut(strings.TrimPrefix(err.Error(), e.Config.URL.String()+": "), "; davfs doctor")
	e.say(check, Failed, found, nothingWorks)
	return false
}

func (e *Exam) route() string {
	if proxy, err := e.Config.ProxyFor(os.Getenv)(e.Config.URL); err == nil && proxy != nil {
		return "requests go through the proxy " + proxy.Host
	}
	return "requests go straight to the server"
}

func (e *Exam) describeTLS(state *tls.ConnectionState) {
	if e.Config.URL.Scheme != "https" || state == nil || len(state.PeerCertificates) == 0 {
		if isLoopback(e.Config.URL.Hostname()) {
			e.say("tls", OK, "not used", "the traffic stays on this computer")
		} else {
			e.say("tls", Limited, "not used", "anyone on the way can read and change your files; use https:// if the server has it")
		}
		return
	}
	protocol, end := "HTTP/1.1", state.PeerCertificates[0].NotAfter
	if state.NegotiatedProtocol == "h2" {
		protocol = "HTTP/2"
	}
	found := fmt.Sprintf("%s, %s, certificate valid until %s", tls.VersionName(state.Version), protocol, end.Format(time.DateOnly))
	switch {
	case e.Config.ServerCert != "":
		e.say("tls", OK, found, "the certificate is the pinned one; pin the next one when it is renewed")
	case time.Until(end) < expirySoon:
		e.say("tls", Limited, found, "mounts stop working then, unless the certificate is renewed")
	default:
		e.say("tls", OK, found, "the traffic is encrypted and the server's identity is verified")
	}
}

func (e *Exam) describeAuth() {
	scheme, who := e.conn.Transport.Scheme(), ""
	if e.Config.Username != "" {
		who = ", as " + e.Config.Username
	}
	switch {
	case scheme == "" && who != "" && e.Config.Secrets.Password != "":
		e.say("auth", Limited, "not asked for, and the password is not used",
			"you see what a guest sees; davfs sends a password unasked only over https:// or with -o send_basic, and only if the server takes it")
	case scheme == "":
		e.say("auth", OK, "not asked for", "reading needs no password")
	case !strings.HasPrefix(scheme, "Digest") && e.Config.URL.Scheme != "https" && !isLoopback(e.Config.URL.Hostname()):
		e.say("auth", Limited, scheme+who, "the credentials cross the network unencrypted; use https://")
	case scheme == "Basic" && len(e.conn.Transport.Offered()) == 0:
		e.say("auth", OK, scheme+who+", sent unasked", "the server does not object, which it might not to a wrong password either")
	default:
		e.say("auth", OK, scheme+who, "the server accepts the credentials")
	}
}

func isLoopback(host string) bool {
	address, err := netip.ParseAddr(host)
	return host == "localhost" || err == nil && address.IsLoopback()
}
