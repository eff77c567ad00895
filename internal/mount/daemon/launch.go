package daemon

import (
	"context"
	"encoding/gob"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// Command is the hidden subcommand that must call RunDetached.
const Command = "daemon"

// The daemon gets its Job, secrets included, on one pipe and answers on another,
// so that its arguments and environment hold nothing to hide.
const (
	jobDescriptor = 3 + iota
	answerDescriptor
)

// answer is what the daemon says once the mount is live or has failed.
type answer struct {
	Warnings   []string
	Failure    string
	NeedsLogin bool
}

// Launch starts a daemon and returns once the mount is live.
func Launch(ctx context.Context, job Job) (warnings []string, err error) {
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	jobOut, jobIn, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer jobIn.Close()
	answerOut, answerIn, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer answerOut.Close()
	early, err := memoryFile()
	if err != nil {
		return nil, err
	}
	defer early.Close()

	// A daemon that kept the caller's other descriptors would hold its pipes and locks open.
	_ = unix.CloseRange(3, math.MaxUint32, unix.CLOSE_RANGE_CLOEXEC)
	cmd := &exec.Cmd{
		Path: self, Args: []string{"davfs", Command, job.Config.Source, job.Config.Dir},
		Dir: "/", Stderr: early, ExtraFiles: []*os.File{jobOut, answerIn},
		// The daemon is not the service that started this command, and must not speak for it.
		Env: slices.DeleteFunc(os.Environ(), func(variable string) bool { return strings.HasPrefix(variable, "NOTIFY_SOCKET=") }),
	}
	if job.Tied {
		cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGTERM}
	}
	err = cmd.Start()
	_, _ = jobOut.Close(), answerIn.Close()
	if err != nil {
		return nil, fmt.Errorf("cannot start the daemon: %w", err)
	}
	defer context.AfterFunc(ctx, func() { _ = cmd.Process.Signal(syscall.SIGTERM) })()

	var a answer
	if err = gob.NewEncoder(jobIn).Encode(job); err == nil {
		err = gob.NewDecoder(answerOut).Decode(&a)
	}
	if err == nil && a.Failure == "" {
		return a.Warnings, cmd.Process.Release()
	}
	if exit := cmd.Wait(); err != nil {
		a.Failure = fmt.Sprintf("the daemon ended before it had mounted (%v); run davfs mount --foreground to see why", exit)
	}
	return nil, a.error(early)
}

func memoryFile() (*os.File, error) {
	fd, err := unix.MemfdCreate("davfs-stderr", unix.MFD_CLOEXEC)
	if err != nil {
		return nil, os.NewSyscallError("memfd_create", err)
	}
	return os.NewFile(uintptr(fd), "stderr"), nil
}

// error is the failure, with fusermount3's reason if the daemon's standard error has one.
func (a answer) error(stderr io.ReaderAt) error {
	failure := &explainedError{message: a.Failure}
	printed, _ := io.ReadAll(io.NewSectionReader(stderr, 0, 1<<20))
	if _, reason, found := strings.Cut(string(printed), "fusermount3: "); found {
		reason, _, _ = strings.Cut(reason, "\n")
		failure.message += " (fusermount3: " + reason + ")"
		if strings.Contains(reason, "nosymfollow") {
			failure.message = "this fusermount3 cannot set nosymfollow; mount as root, or use nosymlinks, which shows links as plain files"
		}
	}
	if a.NeedsLogin {
		failure.causes = []error{ErrNeedsLogin}
	}
	return failure
}

// RunDetached is the daemon's side of Launch. It returns when the mount has ended.
func RunDetached(ctx context.Context) error {
	syscall.CloseOnExec(answerDescriptor)
	jobs, answers := os.NewFile(jobDescriptor, "job"), os.NewFile(answerDescriptor, "answer")
	var job Job
	if err := gob.NewDecoder(jobs).Decode(&job); err != nil {
		return errors.New("this command is only for davfs itself; use davfs mount")
	}
	_ = jobs.Close()
	tell := func(a answer) error {
		defer answers.Close()
		return gob.NewEncoder(answers).Encode(a)
	}

	warnings := &startupWarnings{}
	log, err := job.openLog(true)
	if err == nil {
		err = run(ctx, job, slog.New(slog.NewMultiHandler(log, warnings)), func(folders Folders) error {
			// Not before now: while an automount is pending, the kernel lets only the
			// automounter's process group near the mount point.
			if _, err := unix.Setsid(); err != nil {
				return os.NewSyscallError("setsid", err)
			}
			if err := redirectStderr(folders.Log); err != nil {
				return err
			}
			return tell(answer{Warnings: warnings.take()})
		})
	}
	if err != nil && tell(answer{Failure: err.Error(), NeedsLogin: errors.Is(err, ErrNeedsLogin)}) != nil && log != nil {
		slog.New(log).Error("the mount ended badly", "error", err)
	}
	return err
}
