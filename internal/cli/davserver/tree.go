package davserver

import (
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"strings"
)

func (s *Server) mkcol(out *reply, req *request) error {
	if len(req.body) > 0 {
		return refuse(http.StatusUnsupportedMediaType)
	}
	current, err := s.find(req.path)
	if err != nil {
		return err
	}
	if current != nil {
		return refuse(http.StatusMethodNotAllowed)
	}
	if err := s.checkConditions(req, nil); err != nil {
		return err
	}
	if err := s.mayCreate(req); err != nil {
		return err
	}
	if err := os.Mkdir(s.local(req.path), dirMode); err != nil {
		return err
	}
	s.records.put(req.path, newRecord())
	out.WriteHeader(http.StatusCreated)
	return nil
}

// existing returns the request's resource, provided that its conditions hold.
func (s *Server) existing(req *request) (fs.FileInfo, error) {
	info, err := os.Stat(s.local(req.path))
	if err != nil {
		return nil, err
	}
	return info, s.checkConditions(req, info)
}

func (s *Server) delete(out *reply, req *request) error {
	if req.path == "" {
		return refuse(http.StatusForbidden)
	}
	if _, err := s.existing(req); err != nil {
		return err
	}
	if err := s.mayRebind(req, req.path); err != nil {
		return err
	}
	freed := growth{req.path: -s.chargedSize(req.path)}
	if err := os.RemoveAll(s.local(req.path)); err != nil {
		return err
	}
	s.account(freed)
	s.forget(req.path)
	out.WriteHeader(http.StatusNoContent)
	return nil
}

// forget drops the locks and properties of a name that is gone.
func (s *Server) forget(path string) {
	s.locks.remove(func(lock *Lock) bool { return within(lock.Path, path) })
	s.records.put(path, nil)
}

// transfer is COPY and MOVE.
func (s *Server) transfer(out *reply, req *request) error {
	target, err := s.pathOfURL(req.Header.Get("Destination"))
	if err != nil {
		return err
	}
	source, err := s.existing(req)
	if err != nil {
		return err
	}
	replaced, err := s.mayReceive(req, target)
	if err != nil {
		return err
	}
	if req.Method == "MOVE" {
		err = s.move(req, source, target, replaced)
	} else {
		err = s.copy(req, source, target, replaced)
	}
	if err != nil {
		return err
	}
	// A lock on the destination itself stays, as it does on common servers.
	s.locks.remove(func(lock *Lock) bool { return lock.Path != target && within(lock.Path, target) })
	out.stored(replaced)
	return nil
}

func (s *Server) mayReceive(req *request, target string) (replaced fs.FileInfo, err error) {
	if within(target, req.path) || within(req.path, target) {
		return nil, refuse(http.StatusForbidden)
	}
	if err := s.requireParent(target); err != nil {
		return nil, err
	}
	if replaced, err = s.find(target); err != nil {
		return nil, err
	}
	if replaced != nil && strings.EqualFold(req.Header.Get("Overwrite"), "F") {
		return nil, refuse(http.StatusPreconditionFailed)
	}
	return replaced, s.mayRebind(req, target)
}

func (s *Server) move(req *request, source fs.FileInfo, target string, replaced fs.FileInfo) error {
	if err := s.mayRebind(req, req.path); err != nil {
		return err
	}
	size := s.chargedSize(req.path)
	grown := growth{req.path: -size, target: size - s.chargedSize(target)}
	if err := s.admit(grown); err != nil {
		return err
	}
	if err := s.install(s.local(req.path), source, target, replaced); err != nil {
		return err
	}
	s.account(grown)
	s.records.put(target, s.records.get(req.path))
	s.forget(req.path)
	return nil
}

func (s *Server) copy(req *request, source fs.FileInfo, target string, replaced fs.FileInfo) error {
	deep := req.Header.Get("Depth") != "0"
	grown := growth{target: -s.chargedSize(target)}
	if deep || !source.IsDir() {
		grown[target] += s.chargedSize(req.path)
	}
	needed := grown
	if replaced == nil {
		needed = growth{target: max(1, grown[target])}
	}
	if err := s.admit(needed); err != nil {
		return err
	}
	staged := s.stagingName()
	defer os.RemoveAll(staged)
	if err := s.duplicate(s.local(req.path), staged, source.IsDir(), deep); err != nil {
		return err
	}
	if err := s.install(staged, source, target, replaced); err != nil {
		return err
	}
	s.account(grown)
	s.records.put(target, s.records.get(req.path).clone(deep))
	return nil
}

// install renames the local name from, which info describes, to target.
func (s *Server) install(from string, info fs.FileInfo, target string, replaced fs.FileInfo) error {
	if replaced != nil && (replaced.IsDir() || info.IsDir()) {
		if err := os.RemoveAll(s.local(target)); err != nil {
			return err
		}
	}
	return os.Rename(from, s.local(target))
}

func (s *Server) duplicate(from, to string, isDir, deep bool) error {
	if !isDir {
		file, err := os.Open(from)
		if err != nil {
			return err
		}
		defer file.Close()
		if _, err := writeNew(to, file); err != nil {
			return err
		}
		return s.stamp(to)
	}
	if err := os.Mkdir(to, dirMode); err != nil || !deep {
		return err
	}
	members, err := os.ReadDir(from)
	if err != nil {
		return err
	}
	for _, member := range members {
		name := member.Name()
		if err := s.duplicate(filepath.Join(from, name), filepath.Join(to, name), member.IsDir(), true); err != nil {
			return err
		}
	}
	return nil
}
