package davserver

import (
	"crypto/rand"
	"encoding/xml"
	"fmt"
	"math"
	"net/http"
	"os"
	"strconv"
	"strings"
	"time"
)

const supportedLocks = `<D:lockentry xmlns:D="DAV:"><D:lockscope><D:exclusive/></D:lockscope><D:locktype><D:write/></D:locktype></D:lockentry>` +
	`<D:lockentry xmlns:D="DAV:"><D:lockscope><D:shared/></D:lockscope><D:locktype><D:write/></D:locktype></D:lockentry>`

type lockInfo struct {
	XMLName xml.Name  `xml:"DAV: lockinfo"`
	Shared  *struct{} `xml:"lockscope>shared"`
	Owner   struct {
		Text string `xml:",chardata"`
		Href string `xml:"href"`
	} `xml:"owner"`
}

func (s *Server) lock(out *reply, req *request) error {
	if len(req.body) == 0 {
		return s.refresh(out, req)
	}
	lock, err := s.requestedLock(req)
	if err != nil {
		return err
	}
	current, err := s.find(req.path)
	if err != nil {
		return err
	}
	if err := s.checkCompatible(lock); err != nil {
		return err
	}
	if err := s.checkConditions(req, current); err != nil {
		return err
	}
	if current == nil {
		if err := s.createEmpty(req); err != nil {
			return err
		}
		out.WriteHeader(http.StatusCreated)
	}
	s.locks[lock.Path] = append(s.locks[lock.Path], lock)
	out.Header().Set("Lock-Token", "<"+lock.Token+">")
	s.writeLock(out, lock)
	return nil
}

func (s *Server) requestedLock(req *request) (*Lock, error) {
	var info lockInfo
	depth := req.Header.Get("Depth")
	if xml.Unmarshal(req.body, &info) != nil || depth != "" && depth != "0" && depth != "infinity" {
		return nil, refuse(http.StatusBadRequest)
	}
	return &Lock{
		Path:        req.path,
		Token:       newToken(),
		Owner:       strings.TrimSpace(info.Owner.Text + info.Owner.Href),
		Shared:      info.Shared != nil,
		Infinite:    depth != "0",
		Expires:     s.expiry(req),
		ownerIsHref: info.Owner.Href != "",
	}, nil
}

func newToken() string {
	var id [16]byte
	rand.Read(id[:])
	return fmt.Sprintf("opaquelocktoken:%x-%x-%x-%x-%x", id[:4], id[4:6], id[6:8], id[8:10], id[10:])
}

// expiry grants the first choice in the Timeout header, within the server's cap.
func (s *Server) expiry(req *request) time.Time {
	first, _, _ := strings.Cut(req.Header.Get("Timeout"), ",")
	granted := s.maxLockTimeout
	if seconds, err := strconv.ParseUint(strings.TrimPrefix(strings.TrimSpace(first), "Second-"), 10, 32); err == nil {
		if asked := time.Duration(seconds) * time.Second; granted == 0 || asked < granted {
			granted = asked
		}
	}
	if granted == 0 {
		return time.Time{}
	}
	return time.Now().Add(granted)
}

func (s *Server) checkCompatible(want *Lock) error {
	others := s.locks.covering(want.Path)
	if want.Infinite {
		others = append(others, s.locks.below(want.Path)...)
	}
	for _, other := range others {
		if !want.Shared || !other.Shared {
			return &refusal{http.StatusLocked, "<D:no-conflicting-lock>" + s.href(other.Path) + "</D:no-conflicting-lock>"}
		}
	}
	return nil
}

// createEmpty makes the file that a LOCK of an unmapped URL leaves behind.
func (s *Server) createEmpty(req *request) error {
	if err := s.mayCreate(req); err != nil {
		return err
	}
	if err := os.WriteFile(s.local(req.path), nil, fileMode); err != nil {
		return err
	}
	s.records.put(req.path, newRecord())
	return s.stamp(s.local(req.path))
}

func (s *Server) refresh(out *reply, req *request) error {
	if len(req.conditions) == 0 {
		return refuse(http.StatusBadRequest)
	}
	for _, lock := range s.locks.covering(req.path) {
		if req.conditions.submits(lock.Token) {
			lock.Expires = s.expiry(req)
			s.writeLock(out, lock)
			return nil
		}
	}
	return &refusal{http.StatusPreconditionFailed, "<D:lock-token-matches-request-uri/>"}
}

func (s *Server) unlock(out *reply, req *request) error {
	token, _, ok := cutBracketed(req.Header.Get("Lock-Token"), "<", ">")
	if !ok {
		return refuse(http.StatusBadRequest)
	}
	if s.locks.withToken(req.path, token) == nil {
		return &refusal{http.StatusConflict, "<D:lock-token-matches-request-uri/>"}
	}
	s.locks.remove(func(lock *Lock) bool { return lock.Token == token })
	out.WriteHeader(http.StatusNoContent)
	return nil
}

func (s *Server) writeLock(out *reply, lock *Lock) {
	out.Header().Set("Content-Type", xmlContentType)
	fmt.Fprintf(&out.body, `%s<D:prop xmlns:D="DAV:"><D:lockdiscovery>%s</D:lockdiscovery></D:prop>`, xml.Header, s.activeLock(lock))
}

func (s *Server) activeLock(lock *Lock) string {
	scope, depth, timeout, owner := "exclusive", "0", "Infinite", escapeXML(lock.Owner)
	if lock.Shared {
		scope = "shared"
	}
	if lock.Infinite {
		depth = "infinity"
	}
	if !lock.Expires.IsZero() {
		timeout = fmt.Sprintf("Second-%.0f", max(1, math.Ceil(time.Until(lock.Expires).Seconds())))
	}
	if lock.ownerIsHref {
		owner = "<D:href>" + owner + "</D:href>"
	}
	return fmt.Sprintf(`<D:activelock xmlns:D="DAV:"><D:locktype><D:write/></D:locktype><D:lockscope><D:%s/></D:lockscope>`+
		`<D:depth>%s</D:depth><D:owner>%s</D:owner><D:timeout>%s</D:timeout>`+
		`<D:locktoken><D:href>%s</D:href></D:locktoken><D:lockroot>%s</D:lockroot></D:activelock>`,
		scope, depth, owner, timeout, lock.Token, s.href(lock.Path))
}
