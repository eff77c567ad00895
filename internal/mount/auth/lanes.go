package auth

import (
	"fmt"
	"net/http"
	"strings"
	"sync/atomic"
	"time"
)

const (
	// maxLanes leaves room under the ten connections that some servers allow.
	maxLanes = 8
	// laneRange is the size from which a ranged download is worth a connection of its own.
	laneRange = 512 << 10
	// laneUpload is the size from which an upload would fill the window that many HTTP/2 servers give.
	laneUpload = 64 << 10
)

// lanes spreads the parts of a large download over several HTTP/2 connections. HTTP/2 would put
// them all on one, and on a long link it is each connection's window that limits the speed.
// Uploads go over HTTP/1.1, where no window slows them, and one that is not read holds up no other.
type lanes struct {
	// transports has the one for everything else first. The others connect when first used.
	transports  []*http.Transport
	multiplexed atomic.Bool
	http1       *http.Transport
	// only is 1 or 2 once the server has refused the other version of HTTP.
	only atomic.Int32
	turn atomic.Uint32
}

func newLanes(maxConns int, newTransport func() *http.Transport) *lanes {
	l := &lanes{http1: newTransport()}
	l.http1.Protocols = new(http.Protocols)
	l.http1.Protocols.SetHTTP1(true)
	if settings := l.http1.TLSClientConfig; settings != nil {
		settings.NextProtos = []string{"http/1.1"}
	}
	for range max(1, min(maxLanes, maxConns/2)) {
		l.transports = append(l.transports, newTransport())
	}
	return l
}

func (l *lanes) RoundTrip(req *http.Request) (*http.Response, error) {
	began := time.Now()
	resp, refusesVersion, err := l.send(req)
	// What has silenced one connection has most likely cut off the others too.
	if err != nil && time.Since(began) > time.Second {
		l.CloseIdleConnections()
	}
	hasBody := req.Body != nil && req.Body != http.NoBody
	if !refusesVersion || hasBody && req.GetBody == nil {
		return resp, err
	}
	if err == nil {
		_ = resp.Body.Close()
	}
	again := *req
	if hasBody {
		if again.Body, err = req.GetBody(); err != nil {
			return nil, err
		}
	}
	resp, _, err = l.send(&again)
	return resp, err
}

func (l *lanes) send(req *http.Request) (resp *http.Response, refusesVersion bool, err error) {
	if only := l.only.Load(); only == 1 || only == 0 && l.multiplexed.Load() && req.ContentLength >= laneUpload {
		resp, err = l.http1.RoundTrip(req)
		refused := err == nil && resp.StatusCode == http.StatusHTTPVersionNotSupported || err != nil && strings.Contains(err.Error(), "no application protocol")
		return resp, refused && l.only.CompareAndSwap(0, 2), err
	}
	lane := 0
	if l.multiplexed.Load() && isLargeRange(req) {
		lane = int(l.turn.Add(1) % uint32(len(l.transports)))
	}
	if resp, err = l.transports[lane].RoundTrip(req); err == nil {
		l.multiplexed.Store(resp.ProtoMajor == 2)
	} else if strings.Contains(err.Error(), "HTTP_1_1_REQUIRED") { // net/http exports no type for it
		l.only.Store(1)
		return nil, true, err
	}
	return resp, false, err
}

func isLargeRange(req *http.Request) bool {
	var first, last int64
	_, err := fmt.Sscanf(req.Header.Get("Range"), "bytes=%d-%d", &first, &last)
	return err == nil && last-first+1 >= laneRange
}

func (l *lanes) CloseIdleConnections() {
	l.http1.CloseIdleConnections()
	for _, transport := range l.transports {
		transport.CloseIdleConnections()
	}
}
