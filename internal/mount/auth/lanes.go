package auth

import (
	"fmt"
	"net/http"
	"sync/atomic"
)

const (
	// maxLanes leaves room under the ten connections that some servers allow.
	maxLanes = 8
	// laneRange is the size from which a ranged download is worth a connection of its own.
	laneRange = 512 << 10
)

// lanes spreads the parts of a large download over several HTTP/2 connections. HTTP/2 would put
// them all on one, and on a long link it is each connection's window that limits the speed.
type lanes struct {
	// transports has the one for everything else first. The others connect when first used.
	transports  []*http.Transport
	multiplexed atomic.Bool
	turn        atomic.Uint32
}

func newLanes(maxConns int, newTransport func() *http.Transport) *lanes {
	l := &lanes{}
	for range max(1, min(maxLanes, maxConns/2)) {
		l.transports = append(l.transports, newTransport())
	}
	return l
}

func (l *lanes) RoundTrip(req *http.Request) (*http.Response, error) {
	lane := 0
	if l.multiplexed.Load() && isLargeRange(req) {
		lane = int(l.turn.Add(1) % uint32(len(l.transports)))
	}
	resp, err := l.transports[lane].RoundTrip(req)
	if err == nil {
		l.multiplexed.Store(resp.ProtoMajor == 2)
	}
	return resp, err
}

func isLargeRange(req *http.Request) bool {
	var first, last int64
	_, err := fmt.Sscanf(req.Header.Get("Range"), "bytes=%d-%d", &first, &last)
	return err == nil && last-first+1 >= laneRange
}

func (l *lanes) CloseIdleConnections() {
	for _, transport := range l.transports {
		transport.CloseIdleConnections()
	}
}
