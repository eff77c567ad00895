package daemon

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"syscall"
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"

	"github.com/davfs/davfs/internal/config"
)

// giveUpSignal is what Process.GiveUp sends.
const giveUpSignal = syscall.SIGUSR1

// Job is what a daemon is to do.
type Job struct {
	Config *config.Config
	// ConnectLater lets the mount succeed while the server is out of reach, even if it is the first.
	ConnectLater bool
	// Tied makes a launched daemon unmount when the process that launched it dies.
	Tied bool

	// level is that of the log, once it is open.
	level *slog.LevelVar
}

// RunForeground mounts, and returns when the mount has ended and its work is delivered.
// The end of ctx unmounts.
func RunForeground(ctx context.Context, job Job) error {
	log, err := job.openLog(false)
	if err != nil {
		return err
	}
	return run(ctx, job, slog.New(log), func(Folders) error { return nil })
}

func run(ctx context.Context, job Job, logger *slog.Logger, ready func(Folders) error) error {
	// A log reader that goes away must not end the mount.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
	// The drain outlives ctx.
	patience, giveUp := signal.NotifyContext(context.WithoutCancel(ctx), giveUpSignal)
	defer giveUp()
	context.AfterFunc(ctx, func() {
		// Someone who presses Ctrl-C a second time does not want to wait.
		again, stop := signal.NotifyContext(patience, syscall.SIGINT)
		defer stop()
		<-again.Done()
		giveUp()
	})
	stopProfile, err := startProfile()
	if err != nil {
		return err
	}
	defer stopProfile()
	go manageMemory(patience)

	m, err := mount(ctx, job, logger)
	if err != nil {
		return err
	}
	if err := ready(m.folders); err != nil {
		m.Unmount()
		_ = m.close(patience)
		return err
	}
	logger.Info("mounted", "url", job.Config.URL.String(), "dir", job.Config.Dir, "version", Version())
	notify(fmt.Sprintf("MAINPID=%d\n%s", os.Getpid(), systemd.SdNotifyReady))

	select {
	case <-m.Unmounted():
	case <-patience.Done():
		m.Unmount()
	case <-ctx.Done():
		m.Unmount()
	}
	defer keepSystemdWaiting()()
	if err := m.close(patience); err != nil {
		return fmt.Errorf("%w; davfs recover lists what is kept", err)
	}
	logger.Info("unmounted", "dir", job.Config.Dir)
	return nil
}

// notify tells systemd, if it is listening.
func notify(state string) { _, _ = systemd.SdNotify(false, state) }

// keepSystemdWaiting holds off systemd's stop timeout, since the drain has its own bound.
func keepSystemdWaiting() (stop func()) {
	const step = 5 * time.Second
	done := make(chan struct{})
	notify(systemd.SdNotifyStopping)
	go func() {
		for {
			select {
			case <-done:
				return
			case <-time.After(step):
				notify(fmt.Sprintf("EXTEND_TIMEOUT_USEC=%d", (3 * step).Microseconds()))
			}
		}
	}()
	return func() { close(done) }
}
