package daemon

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"slices"
	"strings"
	"syscall"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/config"
	"github.com/davfs/davfs/internal/mount/auth"
)

// ErrNeedsLogin means that the server wants a user name and password, and none was given.
var ErrNeedsLogin = errors.New("the server wants a user name and password")

// explainedError has a message for people and keeps its causes for errors.Is.
type explainedError struct {
	message string
	causes  []error
}

func (e *explainedError) Error() string   { return e.message }
func (e *explainedError) Unwrap() []error { return e.causes }

// explain words a failure of the first contact.
func (conn *Connection) explain(err error) error {
	explained := &explainedError{causes: []error{err}}
	status, _ := errors.AsType[*davclient.StatusError](err)
	reason := tlsReason(err)
	switch {
	case reason != "":
	case status != nil && status.Code == http.StatusUnauthorized:
		var needsLogin bool
		if reason, needsLogin = conn.loginReason(); needsLogin {
			explained.causes = append(explained.causes, ErrNeedsLogin)
		}
	case (status != nil && status.Code == http.StatusProxyAuthRequired) || strings.Contains(err.Error(), http.StatusText(http.StatusProxyAuthRequired)):
		reason = proxyReason(conn.config.Origin)
	case errors.Is(err, davclient.ErrNotDAV):
		if errors.Is(err, davclient.ErrLoginPage) {
			explained.causes = append(explained.causes, davclient.ErrUnreachable)
		}
		explained.message = fmt.Sprintf("%v; davfs doctor URL helps to find the address", err)
		return explained
	case errors.Is(err, davclient.ErrNotFound):
		reason = "the server has no such folder; check the URL's path"
	case errors.Is(err, davclient.ErrDenied):
		reason = "the server forbids access; check the URL's path and the account's rights; " + conn.Transport.ExplainLogin()
	default:
		if reason = networkReason(err); reason != "" || davclient.IsTransient(err) {
			explained.causes = append(explained.causes, davclient.ErrUnreachable)
		}
		if reason == "" {
			explained.message = fmt.Sprintf("%v; davfs doctor URL tells more", err)
			return explained
		}
	}
	explained.message = conn.config.URL.String() + ": " + reason
	return explained
}

func (conn *Connection) loginReason() (reason string, needsLogin bool) {
	c, offered := conn.config, conn.Transport.Offered()
	takesPassword := slices.ContainsFunc(offered, func(scheme string) bool {
		return strings.EqualFold(scheme, "Basic") || strings.EqualFold(scheme, "Digest")
	})
	origin := conn.Transport.ExplainLogin()
	switch {
	case c.TokenCommand != "":
		return "the server rejected the token; check what bearer_token_command prints", false
	case conn.Transport.Scheme() != "":
		return rejectionReason(c, origin), false
	case takesPassword && c.Username == "":
		return fmt.Sprintf("%v; %s; give -o username=NAME, or add a line to the secrets file", ErrNeedsLogin, origin), true
	case len(offered) == 0:
		return "the server refuses access without naming a way to log in; " + origin + "; try -o username=NAME,send_basic", false
	}
	return fmt.Sprintf("the server asks for %.60s authentication; davfs offers Basic, Digest (MD5, SHA-2) and, with bearer_token_command, Bearer",
		strings.Join(offered, " or ")), false
}

func rejectionReason(c *config.Config, origin string) string {
	reason := "the server rejected the password"
	if !c.Origin.LoneName {
		reason += fmt.Sprintf(" of user %q", c.Username)
	}
	switch {
	case c.Origin.Source == "":
		return reason + ", which was empty: " + origin
	case c.Origin.Doubt != "" && c.Origin.Source == c.Origin.Stored:
		return reason + "; " + origin
	}
	return reason + "; " + origin + "; check the name and the password, or use an app password if the account has two-factor login"
}

func proxyReason(origin config.Origin) string {
	if origin.Proxy != "" {
		return "the proxy rejected the login; check " + origin.Proxy
	}
	return `the proxy wants a login; add "proxy USER PASSWORD" to the secrets file ` + origin.File
}

// tlsReason is empty if the error is not about TLS.
func tlsReason(err error) string {
	if _, ok := errors.AsType[tls.RecordHeaderError](err); ok || errors.Is(err, http.ErrSchemeMismatch) {
		return "the server does not speak TLS on this port; check the port, or use http://"
	}
	return handshakeReason(err)
}

// handshakeReason is empty unless the server speaks TLS, and one side would not go on.
func handshakeReason(err error) string {
	const pin = "or pin it with trust_server_cert=FILE"
	if errors.Is(err, auth.ErrNotPinned) {
		return "the server's certificate is not the one in trust_server_cert; if it was renewed, save the new one there"
	}
	if _, ok := errors.AsType[x509.UnknownAuthorityError](err); ok {
		return "the server's certificate is from an unknown authority; name that with trust_ca_cert=FILE, " + pin
	}
	if wrongName, ok := errors.AsType[x509.HostnameError](err); ok {
		return fmt.Sprintf("the server's certificate is not for %s; use a name that it lists, %s", wrongName.Host, pin)
	}
	if invalid, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		return fmt.Sprintf("the server's certificate is not valid (%v); check this machine's clock, have it renewed, %s", invalid.Err, pin)
	}
	if alert, ok := errors.AsType[*net.OpError](err); ok && alert.Op == "remote error" {
		return fmt.Sprintf("the server refused the TLS handshake (%v); if it wants a client certificate, check clientcert=FILE", alert.Err)
	}
	return ""
}

// networkReason is empty if the error is not about reaching the server.
func networkReason(err error) string {
	op, _ := errors.AsType[*net.OpError](err)
	if op != nil && op.Op == "proxyconnect" {
		return fmt.Sprintf("cannot reach the proxy (%v); check the proxy setting, or set use_proxy=0", op.Err)
	}
	if lookup, ok := errors.AsType[*net.DNSError](err); ok {
		return fmt.Sprintf("cannot find the host %s (%s); check its spelling and the network", lookup.Name, lookup.Err)
	}
	if errors.Is(err, syscall.ECONNREFUSED) {
		return "connection refused; check the host and port, and that the server is running"
	}
	if errors.Is(err, context.DeadlineExceeded) || errors.Is(err, os.ErrDeadlineExceeded) || (op != nil && op.Timeout()) {
		return "the server does not answer; check the host, the port and the network"
	}
	if op != nil {
		return fmt.Sprintf("cannot reach the server (%v); check the URL and the network", op.Err)
	}
	return ""
}
