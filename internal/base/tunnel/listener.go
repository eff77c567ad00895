package tunnel

import (
	"crypto/rand"
	"encoding/base64"
	"errors"
	"fmt"
	"net"
	"os"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

const (
	maxUnaccepted = 64
	// maxSessions keeps callers from using up the daemon's descriptors.
	maxSessions        = 1024
	maxSessionsPerUser = 256
	// lifeCheck is how soon a caller's death is noticed.
	lifeCheck = 200 * time.Millisecond
	// maxSilence ends the session of a caller in a PID namespace that the daemon cannot see into.
	maxSilence = time.Minute
)

// Peer is who has connected. PID is 0 for a process outside the daemon's view, and Groups then
// has only the primary one.
type Peer struct {
	UID, PID uint32
	Groups   []uint32
}

// Listener is the daemon's end. Callers can connect as soon as it exists.
type Listener struct {
	arrivals chan arrival
	closed   chan struct{}

	mu       sync.Mutex // guards sessions and their fields, and the closing of closed
	sessions map[string]*session
}

type arrival struct {
	conn *net.UnixConn
	peer Peer
}

type session struct {
	uid   uint32
	fd    int
	heard time.Time
}

// NewListener returns a listener, to be fed by Answer.
func NewListener() *Listener {
	return &Listener{arrivals: make(chan arrival, maxUnaccepted), closed: make(chan struct{}), sessions: map[string]*session{}}
}

// Accept returns the next connection, or net.ErrClosed.
func (l *Listener) Accept() (*net.UnixConn, Peer, error) {
	select {
	case a := <-l.arrivals:
		return a.conn, a.peer, nil
	case <-l.closed:
		return nil, Peer{}, net.ErrClosed
	}
}

// Close refuses new connections. Those that were accepted can still be read to their end.
func (l *Listener) Close() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	close(l.closed)
	for {
		select {
		case a := <-l.arrivals:
			_ = a.conn.Close()
		default:
			return nil
		}
	}
}

// Answer is getxattr for a name that begins with Prefix.
func (l *Listener) Answer(uid, gid, thread uint32, name string, value []byte) (int, syscall.Errno) {
	if len(value) < maxSend {
		return 0, unix.ERANGE
	}
	step, rest, _ := strings.Cut(strings.TrimPrefix(name, Prefix), ".")
	id, data, _ := strings.Cut(rest, ".")
	var n int
	var err error
	if step == stepOpen {
		id, err = l.open(peerOf(uid, gid, thread))
		n = copy(value, id)
	} else {
		n, err = l.carry(uid, step, id, data, value)
	}
	if err == nil {
		return n, 0
	}
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		return 0, errno
	}
	return 0, unix.EINVAL
}

// peerOf can trust /proc, since the thread is waiting for its answer.
func peerOf(uid, gid, thread uint32) Peer {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", thread))
	numbers := func(field string) (found []uint32) {
		_, rest, _ := strings.Cut(string(status), "\n"+field+":")
		line, _, _ := strings.Cut(rest, "\n")
		for word := range strings.FieldsSeq(line) {
			if number, err := strconv.ParseUint(word, 10, 32); err == nil {
				found = append(found, uint32(number))
			}
		}
		return found
	}
	peer := Peer{UID: uid, Groups: []uint32{gid}}
	// The /proc of another PID namespace would describe some other process.
	self, _ := os.Readlink("/proc/self")
	if process := numbers("Tgid"); len(process) == 1 && self == strconv.Itoa(os.Getpid()) {
		peer.PID, peer.Groups = process[0], append(numbers("Groups"), gid)
	}
	return peer
}

func (l *Listener) open(peer Peer) (id string, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	select {
	case <-l.closed:
		return "", unix.ECONNREFUSED
	default:
	}
	own := 0
	for _, s := range l.sessions {
		if s.uid == peer.UID {
			own++
		}
	}
	if own >= maxSessionsPerUser || len(l.sessions) >= maxSessions || len(l.arrivals) == maxUnaccepted {
		return "", unix.EBUSY
	}
	conn, fd, err := socketPair()
	if err != nil {
		return "", err
	}
	id = rand.Text()
	l.sessions[id] = &session{uid: peer.UID, fd: fd, heard: time.Now()}
	l.arrivals <- arrival{conn, peer}
	var process *os.Process
	if peer.PID != 0 {
		process, _ = os.FindProcess(int(peer.PID)) // it never fails on Unix
	}
	go l.endWith(process, id)
	return id, nil
}

// endWith hangs up for a caller who dies, as the kernel would on a socket.
func (l *Listener) endWith(process *os.Process, id string) {
	if process != nil {
		defer process.Release() //nolint:errcheck // it only closes a descriptor
	}
	for open := true; open; {
		time.Sleep(lifeCheck)
		l.mu.Lock()
		s := l.sessions[id]
		switch {
		case s == nil:
			open = false
		case process == nil && time.Since(s.heard) > maxSilence,
			process != nil && errors.Is(process.Signal(syscall.Signal(0)), os.ErrProcessDone):
			l.end(id)
		}
		l.mu.Unlock()
	}
}

// end is called with mu.
func (l *Listener) end(id string) {
	_ = unix.Close(l.sessions[id].fd)
	delete(l.sessions, id)
}

func (l *Listener) carry(uid uint32, step, id, data string, value []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	s := l.sessions[id]
	if s == nil || s.uid != uid {
		return 0, unix.ECONNRESET
	}
	s.heard = time.Now()
	switch step {
	case stepSend:
		message, err := base64.RawURLEncoding.DecodeString(data)
		if err != nil {
			return 0, err
		}
		taken, err := unix.SendmsgN(s.fd, message, nil, nil, unix.MSG_NOSIGNAL)
		value[0] = byte(taken)
		return 1, err
	case stepReceive:
		return unix.Read(s.fd, value)
	case stepFinish:
		return 0, unix.Shutdown(s.fd, unix.SHUT_WR)
	case stepClose:
		l.end(id)
		return 0, nil
	}
	return 0, unix.EINVAL
}
