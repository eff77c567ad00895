package main

import (
	"errors"
	"io/fs"
	"os"
	"os/exec"
	"os/signal"
	"syscall"

	"golang.org/x/sys/unix"
)

// The shell's exit statuses.
const (
	exitCannotRun = 126
	exitNotFound  = 127
	exitSignal    = 128
)

// caughtSignals are those that would end this process, or are meant for the command that it runs.
type caughtSignals chan os.Signal

func catchSignals() caughtSignals {
	wanted := []os.Signal{syscall.SIGINT, syscall.SIGQUIT, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGUSR1, syscall.SIGUSR2}
	signals := make(caughtSignals, len(wanted))
	for _, sig := range wanted {
		if !signal.Ignored(sig) { // as under nohup, which the command must inherit
			signal.Notify(signals, sig)
		}
	}
	return signals
}

func (s caughtSignals) release() { signal.Stop(s) }

// asksToStop tells the signals that end a wait from those that are only passed on.
func asksToStop(sig os.Signal) bool { return sig != syscall.SIGUSR1 && sig != syscall.SIGUSR2 }

// runAttached runs a command in the foreground and returns its status as a shell would, and whether
// this process was asked to stop meanwhile.
func (s caughtSignals) runAttached(child *exec.Cmd, failed *complaints) (status exitStatus, interrupted bool) {
	child.Stdin, child.Stdout, child.Stderr = os.Stdin, os.Stdout, os.Stderr
	if err := child.Start(); err != nil {
		failed.add(err)
		if errors.Is(err, exec.ErrNotFound) || errors.Is(err, fs.ErrNotExist) {
			return exitNotFound, false
		}
		return exitCannotRun, false
	}
	ended := make(chan exitStatus)
	go func() { ended <- reapUntil(child.Process.Pid) }()
	for {
		select {
		case status := <-ended:
			return status, interrupted
		case sig := <-s:
			interrupted = interrupted || asksToStop(sig)
			if typed := (sig == syscall.SIGINT || sig == syscall.SIGQUIT) && inForeground(); !typed {
				_ = child.Process.Signal(sig)
			}
		}
	}
}

// reapUntil waits for one child, and clears away the adopted ones that end before it.
func reapUntil(child int) exitStatus {
	for {
		var wait syscall.WaitStatus
		switch ended, err := syscall.Wait4(-1, &wait, 0, nil); {
		case err != nil && !errors.Is(err, syscall.EINTR):
			return exitCannotRun
		case ended != child:
		case wait.Signaled():
			return exitSignal + exitStatus(wait.Signal())
		default:
			return exitStatus(wait.ExitStatus())
		}
	}
}

// inForeground reports whether a terminal sends its signals to our process group, and so to the command itself.
func inForeground() bool {
	terminal, err := os.Open("/dev/tty")
	if err != nil {
		return false
	}
	defer terminal.Close()
	group, err := unix.IoctlGetUint32(int(terminal.Fd()), unix.TIOCGPGRP)
	return err == nil && int(group) == unix.Getpgrp()
}
