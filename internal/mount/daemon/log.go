package daemon

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"log/syslog"
	"os"
	"strings"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/davfs/davfs/internal/config"
)

// maxLogSize is the size at which the daemon's own log file is started afresh, when mounting.
const maxLogSize = 8 << 20

// NewLogger logs as text, which escapes whatever a server has said.
func NewLogger(w io.Writer, c *config.Config) *slog.Logger {
	return slog.New(slog.NewTextHandler(w, &slog.HandlerOptions{Level: logLevel(c)}))
}

func logLevel(c *config.Config) slog.Level {
	if c.Debug {
		return slog.LevelDebug
	}
	return slog.LevelInfo
}

// openLog picks log_file, else syslog for a detached daemon, else standard error.
// The journal listens on syslog's socket too.
func (job *Job) openLog(detached bool) (slog.Handler, error) {
	c := job.Config
	job.level = &slog.LevelVar{}
	job.level.Set(logLevel(c))
	options := &slog.HandlerOptions{Level: job.level}
	if c.LogFile != "" {
		file, err := os.OpenFile(c.LogFile, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
		if err != nil {
			return nil, fmt.Errorf("log_file: %w; choose a file that you can write", err)
		}
		return slog.NewTextHandler(file, options), nil
	}
	if detached {
		if w, err := syslog.New(syslog.LOG_DAEMON, "davfs"); err == nil {
			options.ReplaceAttr = dropTime
			return slog.NewTextHandler(syslogWriter{w}, options).WithAttrs([]slog.Attr{slog.String("mount", c.Dir)}), nil
		}
	}
	return slog.NewTextHandler(os.Stderr, options), nil
}

func dropTime(groups []string, a slog.Attr) slog.Attr {
	if len(groups) == 0 && a.Key == slog.TimeKey {
		return slog.Attr{}
	}
	return a
}

// syslogWriter turns the level that starts each line into a priority.
type syslogWriter struct{ w *syslog.Writer }

func (s syslogWriter) Write(p []byte) (int, error) {
	level, message, _ := strings.Cut(string(p), " ")
	send := s.w.Info
	switch level {
	case "level=DEBUG":
		send = s.w.Debug
	case "level=WARN":
		send = s.w.Warning
	case "level=ERROR":
		send = s.w.Err
	}
	return len(p), send(message)
}

// redirectStderr points standard error at a file, for the rest of the process's life.
func redirectStderr(path string) error {
	flags := os.O_WRONLY | os.O_CREATE | os.O_APPEND
	if info, err := os.Stat(path); err == nil && info.Size() > maxLogSize {
		flags |= os.O_TRUNC
	}
	file, err := os.OpenFile(path, flags, 0o600)
	if err != nil {
		return err
	}
	defer file.Close()
	return unix.Dup3(int(file.Fd()), unix.Stderr, 0)
}

// startupWarnings is a log handler that collects warnings for whoever is waiting for the mount.
type startupWarnings struct {
	mu    sync.Mutex
	lines []string
	taken bool
}

func (*startupWarnings) Enabled(_ context.Context, level slog.Level) bool {
	return level >= slog.LevelWarn
}

func (w *startupWarnings) WithAttrs([]slog.Attr) slog.Handler { return w }
func (w *startupWarnings) WithGroup(string) slog.Handler      { return w }

func (w *startupWarnings) Handle(_ context.Context, r slog.Record) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.taken {
		return nil
	}
	line := r.Message
	r.Attrs(func(a slog.Attr) bool {
		line += fmt.Sprintf(" (%s: %s)", a.Key, a.Value)
		return true
	})
	w.lines = append(w.lines, line)
	return nil
}

// take returns the warnings so far and ends the collecting.
func (w *startupWarnings) take() []string {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.taken = true
	return w.lines
}
