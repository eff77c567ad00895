package daemon

import (
	"context"
	"errors"
	"net"
	"net/http"
	"time"

	"github.com/davfs/davfs/davclient"
)

// ErrWantsTLS means that an http:// URL names a port that speaks TLS.
var ErrWantsTLS = errors.New("the server speaks TLS on this port; use https:// in place of http://")

// handshakePatience is short, as the port has just answered and a mount may be waiting to start offline.
const handshakePatience = 3 * time.Second

// wantsTLS reports whether the first contact with an http:// URL failed because its port speaks TLS.
// Servers tell of that in their own words, or just hang up, so it is found by trying.
func (conn *Connection) wantsTLS(ctx context.Context, failure error) bool {
	secure := *conn.config.URL
	op, _ := errors.AsType[*net.OpError](failure)
	status, _ := errors.AsType[*davclient.StatusError](failure)
	neverConnected := op != nil && (op.Op == "dial" || op.Op == "proxyconnect")
	understood := status != nil && status.Code != http.StatusBadRequest || errors.Is(failure, davclient.ErrLoginPage)
	if secure.Scheme != "http" || neverConnected || understood || errors.Is(failure, context.DeadlineExceeded) {
		return false
	}
	if secure.Scheme = "https"; secure.Port() == "" {
		secure.Host += ":80"
	}
	ctx, cancel := context.WithTimeout(ctx, handshakePatience)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodOptions, secure.String(), nil)
	if err != nil {
		return false
	}
	// This is another origin, so it gets no credentials.
	response, err := conn.Transport.RoundTrip(request)
	if err != nil {
		return handshakeReason(err) != ""
	}
	_ = response.Body.Close()
	return true
}
