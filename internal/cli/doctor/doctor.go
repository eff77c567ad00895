// Package doctor finds out why a mount of a server fails, or what it will be able to do.
package doctor

import (
	"context"
	"fmt"
	"log/slog"
	"os"

	"github.com/davfs/davfs/internal/mount/daemon"
)

// Result is how a check came out.
type Result string

// The results. Only Failed stands in the way of a mount.
const (
	OK       Result = "ok"
	Limited  Result = "limited"
	Failed   Result = "failed"
	Untested Result = "untested"
)

// Finding is the outcome of one check. The JSON names, and the values of Check and Result, are public.
type Finding struct {
	Check  string `json:"check"`
	Result Result `json:"result"`
	Found  string `json:"found"`
	// Meaning is what follows for the user, or what to do.
	Meaning string `json:"meaning"`
	// SuggestedURL is the address to use in place of the one given.
	SuggestedURL string `json:"suggested_url,omitempty"`
	// Claims are what the checks proved, disproved and unknown are about.
	Claims []string `json:"claims,omitempty"`
}

// Exam is one run of the checks.
type Exam struct {
	Target
	// Write allows changes inside one scratch folder.
	Write bool
	// Report gets each finding as it is made.
	Report func(Finding)

	conn     *daemon.Connection
	findings []Finding
	// interrupted is closed when the user has given up.
	interrupted <-chan struct{}
}

// Run makes the checks, as far as the earlier ones allow.
func (e *Exam) Run(ctx context.Context) {
	e.interrupted = ctx.Done()
	defer func() { e.report(verdict(e.findings)) }()
	e.checkLocal()
	defer e.disconnect()
	if !e.connect(ctx) {
		return
	}
	e.checkRoundTrip(ctx)
	e.checkQuota(ctx)
	e.checkJMAP(ctx)
	if e.Write {
		e.checkByWriting(ctx)
	} else {
		e.checkByReading(ctx)
	}
	e.describeExtras()
}

func (e *Exam) say(check string, result Result, found, meaning string) {
	e.report(Finding{Check: check, Result: result, Found: found, Meaning: meaning})
}

func (e *Exam) report(finding Finding) {
	select {
	case <-e.interrupted:
		// A check that was cut short says nothing about the server.
	default:
		e.tell(finding)
	}
}

func (e *Exam) tell(finding Finding) {
	e.findings = append(e.findings, finding)
	e.Report(finding)
}

func (e *Exam) checkLocal() {
	fuseErr := daemon.CheckFUSE(e.Config.AllowOther)
	if fuseErr != nil {
		e.say("fuse", Failed, fuseErr.Error(), "nothing can be mounted on this computer until that is fixed")
	} else {
		e.say("fuse", OK, "set up", fmt.Sprintf("user %d can mount here", os.Geteuid()))
	}
	if e.source != nil {
		e.report(*e.source)
	}
	if e.mountable && fuseErr == nil {
		if err := daemon.PrepareMountPoint(e.Config); err != nil {
			e.say(mountPointCheck, Failed, err.Error(), nothingWorks)
		}
	}
	for _, warning := range e.Config.Warnings {
		e.say("settings", Limited, warning, "a mount gives this warning and goes on")
	}
	e.checkUpdatedb()
}

// logger is silent unless debugging, since the findings say all that the log would.
func (e *Exam) logger() *slog.Logger {
	if e.Config.Debug {
		return daemon.NewLogger(os.Stderr, e.Config)
	}
	return slog.New(slog.DiscardHandler)
}

func (e *Exam) disconnect() {
	if e.conn != nil {
		e.conn.Close()
		e.conn = nil
	}
}
