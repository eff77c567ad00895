package proxy

import (
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

// Request is what a Faulty knows of one request.
type Request struct {
	Arrived time.Time
	Method  string
	// Path is decoded, with no leading or trailing slash.
	Path  string
	Range string
	// Length is the request's Content-Length.
	Length int64
	// Status is the server's answer: 0 if it has given none.
	Status int
	// ReplyBytes counts the body bytes passed to the client so far.
	ReplyBytes int64
	// Fault is what was done to the request.
	Fault Fault
}

func (r Request) String() string {
	text := r.Method + " /" + r.Path
	if r.Range != "" {
		text += " " + r.Range
	}
	if r.Method == http.MethodPut {
		text += " of " + strconv.FormatInt(r.Length, 10)
	}
	return strings.TrimSpace(text + " " + strconv.Itoa(r.Status) + " " + r.Fault.String())
}

// Match selects requests.
type Match func(Request) bool

// Any matches every request.
func Any(Request) bool { return true }

// Is matches a method, on one of the paths if any are given.
func Is(method string, paths ...string) Match {
	return func(r Request) bool {
		return r.Method == method && (len(paths) == 0 || slices.Contains(paths, r.Path))
	}
}

type faultKind int

const (
	noFault faultKind = iota
	refuse
	cutRequest
	loseReply
	cutReply
	holdRequest
	holdReply
)

// Fault is one way for a request to go wrong. The zero Fault lets it through.
type Fault struct {
	kind       faultKind
	status     int
	retryAfter int
	bytes      int64
	gate       *Gate
}

func (f Fault) String() string {
	if f.status != 0 {
		return "answered " + strconv.Itoa(f.status)
	}
	return map[faultKind]string{
		cutRequest: "request cut", loseReply: "reply lost", cutReply: "reply cut", holdRequest: "request held", holdReply: "reply held",
	}[f.kind]
}

// Refuse answers with a status, and Retry-After unless seconds is 0. The server sees nothing.
func Refuse(status, seconds int) Fault {
	return Fault{kind: refuse, status: status, retryAfter: seconds}
}

// CutRequest breaks the connection after that many bytes of the body have reached the server.
// The server never gets the whole request.
func CutRequest(after int64) Fault { return Fault{kind: cutRequest, bytes: after} }

// LoseReply lets the server do the work, then breaks the connection instead of answering.
func LoseReply() Fault { return Fault{kind: loseReply} }

// ReplaceReply lets the server do the work, then answers with a status, as a gateway that gave up does.
func ReplaceReply(status int) Fault { return Fault{kind: loseReply, status: status} }

// CutReply breaks the connection after at most that many bytes of the reply's body.
func CutReply(after int64) Fault { return Fault{kind: cutReply, bytes: after} }

// HoldRequest keeps the request from the server until the gate opens. It is dropped if the client leaves first.
func HoldRequest(gate *Gate) Fault { return Fault{kind: holdRequest, gate: gate} }

// HoldReply lets the server do the work, and keeps its reply until the gate opens.
func HoldReply(gate *Gate) Fault { return Fault{kind: holdReply, gate: gate} }

// Stall neither forwards nor answers, until the client gives up.
func Stall() Fault { return HoldRequest(NewGate()) }

// Gate stops requests at a chosen moment, so that a test can act then.
type Gate struct {
	reached, opened chan struct{}
	reach, open     sync.Once
}

// NewGate returns a closed gate.
func NewGate() *Gate { return &Gate{reached: make(chan struct{}), opened: make(chan struct{})} }

// Reached reports whether a request has come to the gate.
func (g *Gate) Reached() bool {
	select {
	case <-g.reached:
		return true
	default:
		return false
	}
}

// Open lets waiting and later requests through.
func (g *Gate) Open() { g.open.Do(func() { close(g.opened) }) }

// pass reports false if gone was closed before the gate opened.
func (g *Gate) pass(gone <-chan struct{}) bool {
	g.reach.Do(func() { close(g.reached) })
	select {
	case <-g.opened:
		return true
	case <-gone:
		return false
	}
}

// Rule decides which requests get a fault.
type Rule struct {
	choose  func(Request) Fault
	limit   int64 // 0 is no limit
	fired   atomic.Int64
	removed atomic.Bool
}

// Fired counts the faults that the rule has caused.
func (r *Rule) Fired() int { return int(r.fired.Load()) }

// Remove ends the rule.
func (r *Rule) Remove() { r.removed.Store(true) }

func (r *Rule) apply(request Request) Fault {
	if r.removed.Load() || (r.limit > 0 && r.fired.Load() >= r.limit) {
		return Fault{}
	}
	fault := r.choose(request)
	if fault.kind != noFault {
		r.fired.Add(1)
	}
	return fault
}
