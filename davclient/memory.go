package davclient

import (
	"encoding/json"
	"errors"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"time"
)

// memoryLasts bounds the harm of a server that changes and goes on describing itself as before.
const memoryLasts = 30 * 24 * time.Hour

// identityOf is what a reply says of the software behind it.
func identityOf(header http.Header, names ...string) string {
	var identity strings.Builder
	for _, name := range names {
		identity.WriteString(name + ": " + printable(strings.Join(header.Values(name), ",")) + "; ")
	}
	return identity.String()
}

// softwareOf is the part of the identity that every reply to a PROPFIND repeats.
func softwareOf(header http.Header) string {
	return identityOf(header, "Server", "X-Powered-By", "X-Sabre-Version")
}

// recall starts the ledger with what this very server earned before, if anything.
func (c *Client) recall(identity string) {
	var stored findings
	data, err := os.ReadFile(c.memory)
	readable := err == nil && json.Unmarshal(data, &stored) == nil && stored.sound()
	if !readable || stored.Identity != identity || time.Since(stored.Since).Abs() > memoryLasts {
		stored = newFindings(identity)
	}
	// What one file or one moment can bring about, and would then be refused to all, is found out afresh.
	maps.DeleteFunc(stored.Verdicts, func(of claim, verdict Verdict) bool {
		return verdict == Disproved && (of == keepsFileProperties || of == keepsFolderProperties || arrives.has(of))
	})
	c.ledger.mu.Lock()
	defer c.ledger.mu.Unlock()
	c.ledger.findings = stored
}

func (f *findings) sound() bool {
	for _, verdict := range f.Verdicts {
		if verdict > Disproved {
			return false
		}
	}
	return f.Verdicts != nil && f.Rungs != nil
}

// noteSoftware starts again from nothing if another server has begun to answer.
func (c *Client) noteSoftware(header http.Header) {
	software := softwareOf(header)
	if caps := c.caps.Load(); !caps.Connected || caps.software == software {
		return
	}
	c.log.Info("the server describes itself differently now, so it is trusted no further than a new one", "server", software)
	c.learn(func(caps *Capabilities) { caps.software = software })
	c.amend(func(f *findings) bool {
		*f = newFindings("") // which no later connection matches
		return true
	})
}

// remember stores the findings. Failing to costs only time, unless an old proof stays behind.
func (c *Client) remember() {
	if c.memory == "" {
		return
	}
	c.remembering.Lock()
	defer c.remembering.Unlock()
	c.ledger.mu.Lock()
	data, err := json.MarshalIndent(c.ledger.findings, "", "\t")
	c.ledger.mu.Unlock()
	if err = errors.Join(err, replaceFile(c.memory, data)); err != nil {
		c.log.Debug("cannot store what the server has shown", "error", errors.Join(err, os.Remove(c.memory)))
	}
}

func replaceFile(name string, data []byte) error {
	if err := os.MkdirAll(filepath.Dir(name), 0o700); err != nil {
		return err
	}
	if err := os.WriteFile(name+".new", data, 0o600); err != nil {
		return err
	}
	return os.Rename(name+".new", name)
}
