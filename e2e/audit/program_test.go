package audit

import (
	"context"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/fs/volume"
	"github.com/davfs/davfs/internal/test/testenv"
)

const (
	timeout = 5 * time.Second
	// A step hangs if it outlasts either of these, which no sum of davfs's own bounds comes near.
	maxWait     = 200 * timeout
	maxRequests = 5000
)

// program draws steps, tells the auditor of them and makes their calls.
type program struct {
	calls
	t       *testing.T
	auditor *auditor
	wire    *wire
	random  *rand.Rand
	options volume.Options
	cancel  context.CancelFunc
	// settled means that nothing was queued after the last step.
	settled bool
}

func newProgram(t *testing.T, a *auditor, w *wire, random *rand.Rand) *program {
	refresh := time.Duration(pick(random, 0, 1, 1, 600)) * time.Second
	p := &program{t: t, auditor: a, wire: w, random: random, settled: true, options: volume.Options{
		StateDir: t.TempDir(), CacheDir: t.TempDir(), Identity: "audit", LockOwner: "audit", FileMode: 0o644, DirMode: 0o755,
		Writeback: oneIn(random, 3), UseLocks: oneIn(random, 2), FileRefresh: refresh, DirRefresh: refresh, Timeout: timeout,
		Logger: slog.New(slog.DiscardHandler),
	}}
	base, err := url.Parse(w.mountURL())
	testenv.Check(t, err)
	client, err := davclient.New(base, davclient.Options{Transport: w, Timeout: timeout, Logger: p.options.Logger, FailFast: true})
	testenv.Check(t, err)
	t.Cleanup(client.Close)
	w.connected = func() bool { return client.Capabilities().Connected }
	p.ctx, p.cancel = context.WithCancel(t.Context())
	p.do("mount", func() error { return client.Connect(p.ctx) })
	p.fs, err = volume.Open(client, p.options)
	testenv.Check(t, err)
	return p
}

func (p *program) String() string {
	return fmt.Sprintf("writeback=%t use_locks=%t refresh=%v", p.options.Writeback, p.options.UseLocks, p.options.FileRefresh)
}

// do makes a call, and reports whether it succeeded.
func (p *program) do(what string, call func() error) bool {
	p.auditor.trace.add(what)
	done := make(chan error, 1)
	go func() { done <- call() }()
	began, requests := time.Now(), p.wire.requests()
	for {
		select {
		case err := <-done:
			if err != nil {
				p.auditor.trace.add(fmt.Sprintf("%sfails: %.160s", indent, err.Error()))
			}
			return err == nil
		case <-time.After(timeout):
		}
		if sent := p.wire.requests() - requests; time.Since(began) > maxWait || sent > maxRequests {
			p.auditor.hang(fmt.Sprintf("%s has not returned after %v and %d requests", what, time.Since(began), sent))
			p.auditor.trace.stop()
			p.cancel()
			return false
		}
	}
}

func (p *program) step() {
	file, other := pick(p.random, programFiles...), pick(p.random, programFiles...)
	folder, otherFolder := pick(p.random, programFolders...), pick(p.random, programFolders...)
	switch pick(p.random, "save", "save", "append", "append", "append", "save by rename", "read", "move out", "rm", "mv", "cp", "folder", "folder", "other") {
	case "save":
		p.save(file, true)
	case "append":
		p.save(file, false)
	case "save by rename":
		if p.save("tmp", true) {
			p.move("tmp", file)
		}
	case "read":
		p.do("cat "+file, func() error { _, err := p.read(file); return err })
	case "move out":
		p.moveOut(file)
	case "rm":
		p.auditor.expect(func(i *intent, files tree) { i.replace(files, onServer(file), "") })
		p.do("rm "+file, func() error { return p.remove(file, false) })
	case "mv":
		p.move(file, other)
	case "cp":
		p.copy(file, other)
	case "folder":
		p.changeFolder(folder, otherFolder)
	case "other":
		if p.settled {
			p.auditor.otherClientAppends(onServer(file))
		}
	}
	p.pause(time.Duration(pick(p.random, 0, 0, 3, 3, 12)) * time.Second)
}

// pause waits, and lets the auditor close its books if nothing is queued then.
func (p *program) pause(length time.Duration) {
	time.Sleep(length)
	if p.settled = p.fs.Recovery().Backlog().Changes == 0; !p.settled {
		return
	}
	var kept strings.Builder
	for _, each := range p.fs.Status().Kept {
		if err := p.fs.Recovery().Export(each.ID, &kept); err != nil {
			p.auditor.trace.add(indent + "kept content cannot be read: " + err.Error())
		}
	}
	p.auditor.settle(kept.String())
}

// save replaces a file or appends to it. Another client may get in between its open and its close.
func (p *program) save(file string, whole bool) bool {
	path, content, what := onServer(file), p.auditor.newRecord(), "append %s to %s"
	if whole {
		what = "save %s as %s"
		if oneIn(p.random, 2) {
			content += p.auditor.newRecord()
		}
		p.auditor.expect(func(i *intent, files tree) { i.replace(files, path, content) })
	} else {
		p.auditor.expect(func(i *intent, _ tree) { i.add(path, content) })
	}
	interrupted, synced := oneIn(p.random, 6) && p.settled, oneIn(p.random, 2) && p.settled
	saved := p.do(fmt.Sprintf(what, content, file), func() error {
		return p.write(file, content, whole, func(err error) {
			if err != nil && whole { // the file stays truncated, as on a local disk
				p.auditor.expect(func(i *intent, files tree) { i.giveUp(path, i.contents(files, path).String(), "") })
			}
			if interrupted {
				p.auditor.otherClientAppends(path)
			}
		})
	})
	if !saved {
		return false
	}
	p.auditor.expect(func(i *intent, _ tree) { i.owed = append(i.owed, recordsIn(content)...) })
	if !p.options.Writeback || synced && p.sync() {
		p.auditor.acknowledged(path, content, whole, p.options.Writeback)
	}
	return true
}

func (p *program) sync() bool { return p.do("sync", func() error { return p.fs.Sync(p.ctx) }) }

// moveOut is mv to another disk. If it has read a whole version, even an old one, its removal is like
// any other. If it was given less, it gives up only that.
func (p *program) moveOut(file string) {
	p.do("move "+file+" to another disk", func() error {
		content, err := p.read(file)
		if err != nil {
			return err
		}
		p.auditor.trace.add(fmt.Sprintf("%sthe program read %.40q", indent, content))
		if p.auditor.wasVersion(content) || !p.settled {
			p.auditor.expect(func(i *intent, files tree) { i.replace(files, onServer(file), "") })
		} else {
			p.auditor.expect(func(i *intent, _ tree) { i.giveUp(onServer(file), content, "") })
		}
		return p.remove(file, false)
	})
}

func (p *program) move(from, to string) {
	if from != to {
		p.auditor.expect(func(i *intent, files tree) { i.rename(files, onServer(from), onServer(to)) })
		p.do("mv "+from+" "+to, func() error { return p.rename(from, to) })
	}
}

func (p *program) copy(from, to string) {
	if from != to {
		p.auditor.expect(func(i *intent, files tree) { i.copy(files, onServer(from), onServer(to)) })
		p.do("davfs cp "+from+" "+to, func() error { return p.fs.CopyTree(p.ctx, from, to, true, nil) })
	}
}

func (p *program) changeFolder(folder, other string) {
	switch pick(p.random, "mkdir", "mkdir", "rmdir", "rmdir", "mv", "mv", "cp", "rm -r") {
	case "mkdir":
		p.do("mkdir "+folder, func() error { return p.mkdir(folder) })
	case "rmdir":
		p.auditor.expect(func(i *intent, _ tree) { i.removeIfEmpty(onServer(folder)) })
		p.do("rmdir "+folder, func() error { return p.remove(folder, true) })
	case "mv":
		p.move(folder, other)
	case "cp":
		p.copy(folder, other)
	case "rm -r":
		p.auditor.expect(func(i *intent, files tree) { i.removeTree(files, onServer(folder)) })
		p.do("davfs rm -r "+folder, func() error { return p.fs.RemoveTree(p.ctx, folder, true, nil) })
	}
}

// finish heals the wire, so that what is still queued is delivered and audited too, and unmounts.
func (p *program) finish() {
	if p.auditor.finding() == "" {
		p.wire.heal()
		p.auditor.trace.add("the wire heals")
		time.Sleep(2 * timeout)
		p.sync()
		p.pause(timeout)
	}
	if p.auditor.finding() != "" {
		p.auditor.trace.stop()
		p.cancel()
	}
	p.do("unmount", func() error { return p.fs.Close(p.ctx) })
	p.cancel()
}
