package davserver

import (
	"crypto/rand"
	"errors"
	"io"
	"io/fs"
	"net/http"
	"os"
	"time"
)

const (
	fileMode = 0o644
	dirMode  = 0o755
)

// put judges a request twice: before the upload to spare the client a useless
// one, and again when the content takes its name.
func (s *Server) put(out *reply, req *request) error {
	if req.Header.Get("Content-Range") != "" {
		return refuse(http.StatusBadRequest)
	}
	s.mu.RLock()
	_, _, err := s.mayPut(req, max(0, req.ContentLength))
	s.mu.RUnlock()
	if err != nil {
		return err
	}

	staged := s.stagingName()
	defer os.Remove(staged)
	size, err := writeNew(staged, req.Body)
	if errors.Is(err, io.ErrUnexpectedEOF) {
		return refuse(http.StatusBadRequest)
	} else if err != nil {
		return err
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	replaced, grown, err := s.mayPut(req, size)
	if err != nil {
		return err
	}
	if err := s.stamp(staged); err != nil {
		return err
	}
	info, err := os.Stat(staged)
	if err != nil {
		return err
	}
	if err := os.Rename(staged, s.local(req.path)); err != nil {
		return err
	}
	if replaced == nil {
		s.records.put(req.path, newRecord())
	}
	s.account(grown)
	out.Header().Set("ETag", etag(info))
	out.stored(replaced)
	return nil
}

func (s *Server) mayPut(req *request, size int64) (replaced fs.FileInfo, grown growth, err error) {
	if replaced, err = s.find(req.path); err != nil {
		return nil, nil, err
	}
	if err := s.checkConditions(req, replaced); err != nil {
		return nil, nil, err
	}
	switch {
	case replaced == nil:
		err = s.mayCreate(req)
	case replaced.IsDir():
		err = refuse(http.StatusMethodNotAllowed)
	default:
		err = s.mayWrite(req, req.path)
		size -= replaced.Size()
	}
	if err != nil {
		return nil, nil, err
	}
	grown = growth{req.path: size}
	return replaced, grown, s.admit(grown)
}

// mayCreate judges a request that adds its path as a new name.
func (s *Server) mayCreate(req *request) error {
	if err := s.requireParent(req.path); err != nil {
		return err
	}
	if err := s.mayRebind(req, req.path); err != nil {
		return err
	}
	return s.admit(growth{req.path: 1})
}

func (s *Server) stagingName() string { return s.local(stagingPrefix + rand.Text()) }

func writeNew(name string, content io.Reader) (int64, error) {
	file, err := os.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, fileMode)
	if err != nil {
		return 0, err
	}
	var size int64
	if content != nil {
		size, err = io.Copy(file, content)
	}
	return size, errors.Join(err, file.Close())
}

// stamp gives a file a modification time, and so an ETag, that no other has
// had. The kernel's own stamps repeat within a clock tick.
func (s *Server) stamp(name string) error {
	now := time.Now().Round(0)
	if !now.After(s.lastStamp) {
		now = s.lastStamp.Add(time.Nanosecond)
	}
	s.lastStamp = now
	return os.Chtimes(name, now, now)
}
