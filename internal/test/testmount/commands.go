package testmount

import (
	"os/exec"

	"github.com/davfs/davfs/internal/test/testenv"
)

// Command prepares a program to run in [Environment], with the server's
// password for davfs. It does not start inside the mount.
func (m *Mount) Command(program string, args ...string) *exec.Cmd {
	cmd := exec.Command(program, args...)
	cmd.Dir = m.Home
	cmd.Env = Environment(m.t, m.Home)
	if m.Server.Password != "" {
		cmd.Env = append(cmd.Env, "DAVFS_PASSWORD="+m.Server.Password)
	}
	return cmd
}

// Davfs runs a davfs command, whatever its status.
func (m *Mount) Davfs(args ...string) testenv.Result {
	m.t.Helper()
	return Run(m.t, m.Command(Binary(m.t), args...))
}

// Script prepares "sh -e" to run a script in the root of the mount, with args
// as $1 and so on.
func (m *Mount) Script(script string, args ...string) *exec.Cmd {
	return m.Command("sh", append([]string{"-ec", `cd "$1"; shift; ` + script, "sh", m.Dir}, args...)...)
}

// Try runs a [Mount.Script], whatever its status.
func (m *Mount) Try(script string, args ...string) testenv.Result {
	m.t.Helper()
	return Run(m.t, m.Script(script, args...))
}

// Sh runs a [Mount.Script] that must succeed, and returns its standard output.
func (m *Mount) Sh(script string, args ...string) string {
	m.t.Helper()
	result := m.Try(script, args...)
	if result.Code != 0 {
		m.t.Fatalf("%s %q: %s", script, args, result)
	}
	return result.Stdout
}
