package davserver

import (
	"io/fs"
	"net/http"
	"path/filepath"
	"strings"
)

// NoQuota is the limit with which [Server.SetQuota] lifts a folder's quota.
const NoQuota = -1

type quota struct{ limit, used int64 }

func (q *quota) available() int64 { return max(0, q.limit-q.used) }

// SetQuota limits the bytes of file content in a folder and below it. The
// limit belongs to the path, which need not exist yet, and applies on top of
// the limits of the folders above.
//
// Only file content counts as used. A request is refused if it grows that past
// a limit, adds a name where nothing is available, or adds more bytes of dead
// properties than are available.
//
// Usage is counted here and then kept up to date, so call SetQuota again after
// writing straight into the served folder.
func (s *Server) SetQuota(folder string, limit int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if limit == NoQuota {
		delete(s.quotas, folder)
		return
	}
	s.quotas[folder] = &quota{limit: limit, used: s.treeSize(folder)}
}

// usage returns a folder's RFC 4331 figures: those of the quota that leaves it
// the least room. It is nil if no quota applies.
func (s *Server) usage(path string) *quota {
	var tightest *quota
	for at := path; ; at = parent(at) {
		if q := s.quotas[at]; q != nil && (tightest == nil || q.available() < tightest.available()) {
			tightest = q
		}
		if at == "" {
			return tightest
		}
	}
}

// growth is by how many bytes a request changes the content at each path.
type growth map[string]int64

func (g growth) in(folder string) int64 {
	var total int64
	for path, bytes := range g {
		if within(path, folder) {
			total += bytes
		}
	}
	return total
}

func (s *Server) admit(g growth) error {
	for folder, q := range s.quotas {
		if g.in(folder) > q.available() {
			return &refusal{http.StatusInsufficientStorage, quotaNotExceeded}
		}
	}
	return nil
}

// account records a change that has been made.
func (s *Server) account(g growth) {
	for folder, q := range s.quotas {
		q.used += g.in(folder)
		for path := range g {
			if within(folder, path) { // the folder itself was moved or replaced
				q.used = s.treeSize(folder)
			}
		}
	}
}

// chargedSize is treeSize, without the walk when no quota would use the figure.
func (s *Server) chargedSize(path string) int64 {
	if len(s.quotas) == 0 {
		return 0
	}
	return s.treeSize(path)
}

// treeSize adds up the files at and below path. What cannot be read counts as empty.
func (s *Server) treeSize(path string) int64 {
	var total int64
	staging := s.local(stagingPrefix)
	_ = filepath.WalkDir(s.local(path), func(name string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() && !strings.HasPrefix(name, staging) {
			if info, err := entry.Info(); err == nil {
				total += info.Size()
			}
		}
		return nil
	})
	return total
}
