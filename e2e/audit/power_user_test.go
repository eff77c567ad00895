package audit

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/fs/vfs"
	"github.com/davfs/davfs/internal/test/simdisk"
)

// promises is what a program has done and been told.
type promises struct {
	// now is the tree as the program sees it, and acknowledged as it was at the last fsync or sync.
	now, acknowledged tree
	// heirs has, for each content that the program has since given up, what took its place: another
	// content, or "" for nothing.
	heirs map[string]string
	// written has every content that there has been.
	written map[string]bool
	// renamed has the contents that have been renamed. A cut that takes a save takes its rename too, so a
	// later rename may find its name still taken, and end as a conflict copy.
	renamed map[string]bool
	// unchanged means that no call has begun since the acknowledgement.
	unchanged bool
}

func (p *promises) acknowledge() {
	p.acknowledged, p.heirs, p.unchanged = maps.Clone(p.now), map[string]string{}, true
}

func (p *promises) giveUp(path, heir string) {
	if old := p.now[path]; old != "" {
		p.heirs[old] = heir
	}
}

// broken returns the first promise that the server's files break, or "".
func (p *promises) broken(stored tree) string {
	if p.unchanged && !maps.Equal(stored, p.acknowledged) {
		return "the tree is not as it was acknowledged"
	}
	for path, content := range stored {
		if !p.written[content] || strings.Contains(path, "conflict") && !p.renamed[content] {
			return fmt.Sprintf("%s holds %.40q, which nobody put there", path, content)
		}
	}
	return p.lost(stored)
}

// lost names an acknowledged file whose content is gone, or returns "".
func (p *promises) lost(stored tree) string {
	contents := slices.Collect(maps.Values(stored))
	for path, content := range p.acknowledged {
		for content != "" && !slices.Contains(contents, content) {
			heir, givenUp := p.heirs[content]
			// An heir that was itself only written since may be lost, but not after it has replaced the other.
			if !givenUp {
				return fmt.Sprintf("%s was acknowledged, and neither it nor what replaced it is there", path)
			}
			content = heir
		}
	}
	return ""
}

// user makes calls on a machine, and keeps its promises.
type user struct {
	*machine
	promises
	count int
}

func newUser(t *testing.T, writeback bool) *user {
	u := &user{machine: newMachine(t, writeback), promises: promises{now: tree{}, written: map[string]bool{"": true}, renamed: map[string]bool{}}}
	u.acknowledge()
	u.mount()
	return u
}

// do makes the call that a line such as "mv a b" names, unless the tree does not allow it.
func (u *user) do(line string) {
	words := append(strings.Fields(line), "", "")
	verb, path, to := words[0], words[1], words[2]
	if u.struck.Load() || !u.allows(verb, path, to) {
		return
	}
	u.say("%s", line)
	var err error
	switch verb {
	case "save", "fsync", "append":
		err = u.save(verb, path)
	case "mkdir":
		u.unchanged, u.now[path+"/"] = false, ""
		err = u.mkdir(path)
	case "rm", "rmdir":
		u.unchanged = false
		u.giveUp(path, "")
		delete(u.now, path)
		delete(u.now, path+"/")
		err = u.remove(path, verb == "rmdir")
	case "mv":
		u.move(path, to)
		err = u.rename(path, to)
	case "sync":
		if !u.linkDown.Load() && u.fs.Sync(u.ctx) == nil && !u.struck.Load() {
			u.acknowledge()
		}
	case "wait":
		time.Sleep(3 * time.Second)
	case "offline", "online":
		u.listAll()
		u.setLink(verb == "online")
	case "remount":
		u.unmount()
		u.disk.SetFault(nil)
		u.mount()
		u.disk.SetFault(func(simdisk.Op, string) error { return u.step() })
	}
	if err == nil && !u.options.Writeback && !u.powerOff.Load() {
		u.acknowledge()
	}
	if err != nil {
		u.say("  fails: %v", err)
		// Offline, what is not cached cannot be had. Either way the tree is now in doubt.
		if !u.struck.Swap(true) && !errors.Is(err, davclient.ErrUnreachable) {
			u.t.Errorf("%s fails for no reason: %v\n%s", line, err, strings.Join(u.log, "\n"))
		}
	}
}

func (u *user) allows(verb, path, to string) bool {
	has := func(name string) bool { _, there := u.now[name]; return there || name == "/" }
	mayBeMade := func(name string) bool { dir, _ := davpath.Split(name); return has(dir+"/") && !has(name+"/") }
	switch verb {
	case "save", "fsync":
		return mayBeMade(path)
	case "mkdir":
		return mayBeMade(path) && !has(path)
	case "rm", "append":
		return has(path)
	case "rmdir":
		return has(path+"/") && !slices.ContainsFunc(slices.Collect(maps.Keys(u.now)), func(name string) bool { return name != path+"/" && strings.HasPrefix(name, path+"/") })
	case "mv":
		return path != to && mayBeMade(to) && (has(path) || has(path+"/") && !has(to))
	}
	return true
}

func (u *user) save(verb, path string) error {
	u.count++
	// Several sectors long, so that it can be torn.
	part := strings.Repeat(fmt.Sprintf("<%03d>", u.count), 250)
	flags, offset, content := uint32(syscall.O_TRUNC), int64(0), part
	if verb == "append" {
		flags, offset, content = syscall.O_APPEND, vfs.Append, u.now[path]+part
	}
	u.giveUp(path, content)
	u.unchanged, u.now[path], u.written[content] = false, content, true
	h, err := u.open(path, syscall.O_WRONLY|syscall.O_CREAT|flags)
	if err != nil {
		return err
	}
	if err = h.Write(u.ctx, []byte(part), offset, process); err == nil && verb == "fsync" {
		if err = h.Sync(u.ctx); err == nil && !u.powerOff.Load() {
			u.acknowledgeSave(path, content)
		}
	}
	return errors.Join(err, u.close(h))
}

// acknowledgeSave is for a successful fsync. Offline, on a sound disk, it stands for all before it.
func (u *user) acknowledgeSave(path, content string) {
	if u.linkDown.Load() && !u.struck.Load() {
		u.acknowledge()
	} else {
		u.acknowledged[fmt.Sprintf("%s (save %d)", path, u.count)] = content
	}
}

func (u *user) move(from, to string) {
	u.unchanged = false
	u.giveUp(to, u.now[from])
	for path, content := range maps.Clone(u.now) {
		if rest, below := strings.CutPrefix(path, from); below && (rest == "" || rest[0] == '/') {
			delete(u.now, path)
			u.now[to+rest], u.renamed[content] = content, true
		}
	}
}

// recoverFromCut reboots, delivers the queue, and judges the server's files. It then goes on from those.
func (u *user) recoverFromCut(chance *rand.Rand) {
	u.reboot(chance)
	u.linkDown.Store(false)
	if chance != nil && oneIn(chance, 3) {
		u.strikeAt(1+chance.IntN(40), nil)
		u.mount()
		time.Sleep(timeout)
		u.reboot(chance)
	}
	u.struck.Store(false)
	u.mount()
	_ = u.fs.Sync(u.ctx) // changes that built on torn content fail
	finding := u.broken(u.stored())
	for _, kept := range u.fs.Status().Kept {
		_ = u.fs.Recovery().Retry(u.ctx, kept.ID, func(string) {}) // what may be torn is refused
		_ = u.fs.Recovery().Discard(kept.ID)
	}
	u.now = u.stored()
	for path, content := range u.now {
		if !u.written[content] {
			finding = fmt.Sprintf("a retry has put %.40q at %s", content, path)
		}
	}
	if left := u.fs.Status().Backlog.Changes; left > 0 {
		finding = fmt.Sprintf("%d changes are stuck in the queue", left)
	}
	if finding != "" {
		u.t.Errorf("%s\n%s\nacknowledged: %.10q\nserver: %.10q", finding, strings.Join(u.log, "\n"), map[string]string(u.acknowledged), map[string]string(u.now))
	}
	u.do("remount")
	u.acknowledge()
}

// work makes random calls, among them the events.
func (u *user) work(random *rand.Rand, events ...string) {
	for range 30 {
		switch verb := pick(random, "save", "fsync", "fsync", "append", "rm", "mv", "mv", "folder", "folder", "event", "event"); verb {
		case "folder":
			u.do(pick(random, "mkdir", "mkdir", "rmdir", "mv") + " " + pick(random, "d e", "e d"))
		case "event":
			u.do(pick(random, events...))
		default:
			u.do(verb + " " + anyFile(random) + " " + anyFile(random))
		}
	}
}

func anyFile(random *rand.Rand) string {
	return pick(random, "", "", "d/", "e/") + pick(random, "a", "b")
}

// listAll fills the cache, so that work can go on offline. It may be offline already.
func (u *user) listAll() {
	_, _ = u.fs.OpenDir(u.ctx, u.fs.Root())
	for path := range u.now {
		if at, err := u.existing(strings.TrimSuffix(path, "/")); err == nil && at.isFolder() {
			_, _ = u.fs.OpenDir(u.ctx, at.Node)
		}
	}
}
