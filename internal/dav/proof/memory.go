package proof

import (
	"encoding/json"
	"errors"
	"maps"
	"net/http"
	"os"
	"strings"
	"time"

	"github.com/davfs/davfs/internal/base/disk"
	"github.com/davfs/davfs/internal/dav/fault"
)

// memoryLasts bounds the harm of a server that changes and goes on describing itself as before.
const memoryLasts = 30 * 24 * time.Hour

// memoryRules begins the identity, so that what was learnt under laxer rules is not used.
const memoryRules = "2 "

// identityOf is what a reply says of the software behind it.
func identityOf(header http.Header, names ...string) string {
	var identity strings.Builder
	for _, name := range names {
		identity.WriteString(name + ": " + fault.Printable(strings.Join(header.Values(name), ",")) + "; ")
	}
	return identity.String()
}

// SoftwareOf is the part of the identity that every reply to a PROPFIND repeats.
func SoftwareOf(header http.Header) string {
	return identityOf(header, "Server", "X-Powered-By", "X-Sabre-Version")
}

// recall begins with what this very server earned before, if anything.
func (s *Server) recall(identity string) {
	var stored findings
	data, err := os.ReadFile(s.memory)
	readable := err == nil && json.Unmarshal(data, &stored) == nil && stored.sound()
	if !readable || stored.Identity != identity || time.Since(stored.Since).Abs() > memoryLasts {
		stored = newFindings(identity)
	}
	// What one file or one moment can bring about, and would then be refused to all, is found out afresh.
	maps.DeleteFunc(stored.Verdicts, func(of Behaviour, verdict Verdict) bool {
		return verdict == Disproved && (of == KeepsFileProperties || of == KeepsFolderProperties || strings.HasPrefix(string(of), ListsNewName))
	})
	s.known.mu.Lock()
	defer s.known.mu.Unlock()
	s.known.findings = stored
}

func (f *findings) sound() bool {
	for _, verdict := range f.Verdicts {
		if verdict > Disproved {
			return false
		}
	}
	return f.Verdicts != nil && f.Forms != nil
}

// NoteSoftware starts again from nothing if another server has begun to answer.
func (s *Server) NoteSoftware(header http.Header) {
	software := SoftwareOf(header)
	if caps := s.Profile(); !caps.Connected || caps.Software == software {
		return
	}
	s.log.Info("the server describes itself differently now, so it is trusted no further than a new one", "server", software)
	s.Learn(func(caps *Profile) { caps.Software = software })
	s.amend(func(f *findings) bool {
		*f = newFindings("") // which no later connection matches
		return true
	})
}

// remember stores the findings. Failing to costs only time, unless an old proof stays behind.
func (s *Server) remember() {
	if s.memory == "" {
		return
	}
	s.remembering.Lock()
	defer s.remembering.Unlock()
	s.known.mu.Lock()
	data, err := json.MarshalIndent(s.known.findings, "", "\t")
	s.known.mu.Unlock()
	if err = errors.Join(err, disk.Replace(s.memory, data)); err != nil {
		s.log.Debug("cannot store what the server has shown", "error", errors.Join(err, os.Remove(s.memory)))
	}
}
