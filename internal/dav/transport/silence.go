package transport

import (
	"fmt"
	"maps"
	"net/http"
	"sync"
	"time"
)

const (
	// suspectAfter is the silence at which idle connections are dropped, so that a probe gets a new one.
	suspectAfter = 3 * time.Second
	// deadAfter is the silence at which a connection is given up, if the server answers on others.
	deadAfter = 6 * time.Second
)

var errDeadConnection = fmt.Errorf("the connection has gone silent, though others work: %w", ErrStalled)

// givenUp holds the requests whose connections were taken for dead. Each is so treated once, since
// it may only be slow.
type givenUp struct {
	mu    sync.Mutex
	since map[string]time.Time
}

func (g *givenUp) firstTime(req *Request) bool {
	const remembered = time.Hour
	g.mu.Lock()
	defer g.mu.Unlock()
	maps.DeleteFunc(g.since, func(_ string, t time.Time) bool { return time.Since(t) > remembered })
	if _, again := g.since[req.String()]; again {
		return false
	}
	g.since[req.String()] = time.Now()
	return true
}

// seemsDead reports whether the connection has died without a word, as at a change of network.
// x.mu is held.
func (x *exchange) seemsDead() bool {
	c := x.client
	// Work on a tree or a large upload takes the server time.
	atWork := x.written && x.req.Patience > 0 && (x.req.Method != http.MethodPut || x.req.Size >= BulkSize || x.req.Size == UnknownSize)
	if x.newConn || atWork || time.Since(x.progress) < deadAfter {
		return false
	}
	return c.health.lastHeard().After(x.progress.Add(suspectAfter)) && c.givenUp.firstTime(x.req)
}
