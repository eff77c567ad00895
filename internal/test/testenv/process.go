package testenv

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"
)

// tether runs a command beside a shell that ends their process group when
// descriptor 3 closes, as it does however the parent dies. Unlike a
// parent-death signal, this reaches the command's own children too.
const tether = `(read _ <&3; kill 0) >/dev/null 2>&1 & exec "$@" 3<&-`

// Process is a child that cannot outlive the program that started it.
type Process struct {
	cmd    *exec.Cmd
	done   chan struct{}
	killed atomic.Bool
}

// Spawn starts cmd in a process group of its own. When it exits, or this
// program does, the rest of the group gets SIGTERM. cmd must have no ExtraFiles.
func Spawn(cmd *exec.Cmd) (*Process, error) {
	childEnd, parentEnd, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer childEnd.Close()
	cmd.Args = append([]string{"sh", "-c", tether, "sh", cmd.Path}, cmd.Args[1:]...)
	cmd.Path, cmd.ExtraFiles, cmd.WaitDelay = "/bin/sh", []*os.File{childEnd}, time.Second
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = &syscall.SysProcAttr{}
	}
	cmd.SysProcAttr.Setpgid = true
	if err := cmd.Start(); err != nil {
		return nil, errors.Join(err, parentEnd.Close())
	}
	p := &Process{cmd: cmd, done: make(chan struct{})}
	go func() {
		_ = cmd.Wait() // ExitCode has the result
		parentEnd.Close()
		close(p.done)
	}()
	return p, nil
}

// PID returns the process id.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Done is closed once the process has exited.
func (p *Process) Done() <-chan struct{} { return p.done }

// Exited reports whether the process has exited, waiting up to limit for it.
func (p *Process) Exited(limit time.Duration) bool {
	select {
	case <-p.done:
		return true
	default:
	}
	select {
	case <-p.done:
		return true
	case <-time.After(limit):
		return false
	}
}

// ExitCode is valid once the process has exited; it is -1 after a fatal signal.
func (p *Process) ExitCode() int { return p.cmd.ProcessState.ExitCode() }

// EndedBy reports whether sig ended the process, which must have exited.
func (p *Process) EndedBy(sig syscall.Signal) bool {
	status, ok := p.cmd.ProcessState.Sys().(syscall.WaitStatus)
	return ok && status.Signaled() && status.Signal() == sig
}

// Killed reports whether [Process.Kill] is what ended the process, which must have exited.
func (p *Process) Killed() bool { return p.killed.Load() && p.EndedBy(syscall.SIGKILL) }

// Signal sends sig to the process, unless it has exited.
func (p *Process) Signal(sig syscall.Signal) { _ = p.cmd.Process.Signal(sig) }

// Kill ends the process and its group at once.
func (p *Process) Kill() {
	if !p.Exited(0) {
		p.killed.Store(true)
		_ = syscall.Kill(-p.PID(), syscall.SIGKILL) // it may have just exited
		p.Exited(Patience)
	}
}

// Output collects what a process prints, and may be read meanwhile.
type Output struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (o *Output) Write(p []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.text.Write(p)
}

func (o *Output) String() string {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.text.String()
}

// Result is what a finished command left.
type Result struct {
	Stdout, Stderr string
	Code           int
}

func (r Result) String() string {
	return fmt.Sprintf("exit status %d\nstdout: %s\nstderr: %s", r.Code, r.Stdout, r.Stderr)
}

// Run runs cmd to its end, and fails the test if that takes unreasonably long.
//
// Neither cmd.Dir nor the program may be inside a mount of a server in this
// process: Go stands still until the exec, so the server could not answer.
// Let a shell change folder instead.
func Run(t testing.TB, cmd *exec.Cmd) Result {
	t.Helper()
	var stdout, stderr Output
	name := cmd.String()
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	process, err := Spawn(cmd)
	Check(t, err)
	if !process.Exited(3 * Patience) {
		process.Kill()
		t.Fatalf("%s hangs\nstdout: %s\nstderr: %s", name, &stdout, &stderr)
	}
	return Result{Stdout: stdout.String(), Stderr: stderr.String(), Code: process.ExitCode()}
}
