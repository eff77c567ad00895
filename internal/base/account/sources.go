package account

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"time"
)

// database is a file in /etc, and the name by which getent knows its kind.
type database struct {
	name   string
	fields int
}

var (
	users  = database{"passwd", 7}
	groups = database{"group", 4}
)

// entry is one line of a database.
type entry struct {
	id     uint32
	fields []string
}

func (d database) first(text []byte, matches func(entry) bool) (entry, bool) {
	for line := range strings.Lines(string(text)) {
		fields := strings.Split(strings.TrimSpace(line), ":")
		// Lines with + and - are instructions for NIS.
		if len(fields) < d.fields || strings.IndexAny(fields[0], "#+-") == 0 {
			continue
		}
		id, err := strconv.ParseUint(fields[2], 10, 32)
		if e := (entry{uint32(id), fields}); err == nil && matches(e) {
			return e, true
		}
	}
	return entry{}, false
}

// sources are where accounts are looked for.
type sources struct {
	etc string
	// getent are the places of that program. PATH is not used: mount(8) may clear it, and root must not trust it.
	getent   []string
	patience time.Duration
}

func system() sources {
	return sources{"/etc", []string{"/usr/bin/getent", "/bin/getent", "/run/current-system/sw/bin/getent"}, 15 * time.Second}
}

func (s sources) byName(d database, name string) (entry, error) {
	// getent would take these for a flag or a number, and reads 4294967296 as root.
	if strings.HasPrefix(name, "-") || strings.Trim(name, "0123456789+- \t\n\v\f\r") == "" {
		return entry{}, ErrUnknown
	}
	return s.find(d, name, func(e entry) bool { return e.fields[0] == name })
}

// find reads the file first, so that a local account needs no process and no network.
func (s sources) find(d database, key string, matches func(entry) bool) (entry, error) {
	file := filepath.Join(s.etc, d.name)
	text, _ := os.ReadFile(file)
	if e, ok := d.first(text, matches); ok {
		return e, nil
	}
	for _, program := range s.getent {
		if e, err := s.ask(program, d, key); !errors.Is(err, fs.ErrNotExist) {
			return e, err
		}
	}
	return entry{}, fmt.Errorf("%w: it is not in %s, and there is no %s to ask", ErrUnknown, file, s.getent[0])
}

func (s sources) ask(program string, d database, key string) (entry, error) {
	const exitNotFound = 2
	ctx, cancel := context.WithTimeout(context.Background(), s.patience)
	defer cancel()
	cmd := exec.CommandContext(ctx, program, d.name, key)
	cmd.Env, cmd.WaitDelay = []string{"LC_ALL=C"}, time.Second
	out, err := cmd.Output()
	// The name may come back in another spelling, such as with its domain.
	if e, ok := d.first(out, func(entry) bool { return true }); ok && err == nil {
		return e, nil
	}
	switch {
	case ctx.Err() != nil:
		err = fmt.Errorf("no answer within %v", s.patience)
	case cmd.ProcessState.ExitCode() == exitNotFound:
		return entry{}, ErrUnknown
	case err == nil:
		err = errors.New("its answer is not an account")
	}
	return entry{}, fmt.Errorf("the name service failed (getent %s %s: %w)", d.name, key, err)
}
