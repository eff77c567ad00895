package faults_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"path"
	"slices"
	"strings"
	"syscall"

	"github.com/davfs/davfs/internal/mount/control"
	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testmount"
)

// player works in one mount of a game.
type player struct {
	*game
	name string
	// home is a folder that nobody else writes in.
	home    string
	mount   *testmount.Mount
	control *control.Client
	// fresh means that the mount asks the server each time. Otherwise it never does unless it must.
	fresh            bool
	writeback, locks bool
}

// workAtHome takes up to three steps, which writeback may merge. Some servers read one of these names as
// another, or as that of a bystander: "a" or "why".
func (p *player) workAtHome(now *turn) (err error) {
	files := []string{"t", "u", "a b", "a%20b", "a;b", "a?b", "a:b", "why?/notes", "d/notes", "d e/notes"}
	folders := []string{"d", "d e", "a;d", "why?"}
	for steps := 1 + p.random.IntN(3); steps > 0 && err == nil && !now.excused; steps-- {
		name, other := p.home+pick(p.random, files), p.home+pick(p.random, files)
		from, to := p.home+pick(p.random, folders), p.home+pick(p.random, folders)
		_, exists := now.want[name]
		hasFolder := func(folder string) bool { _, ok := now.want[folder+"/"]; return ok }
		switch n := p.random.IntN(10); {
		case n < 2 && hasFolder(from) && !hasFolder(to):
			err = p.rename(now, from, to)
		case !hasFolder(path.Dir(name)):
			p.touch(now, path.Dir(name))
			now.want[path.Dir(name)+"/"] = ""
			err = p.told("makes "+path.Dir(name), os.Mkdir(p.mount.Path(path.Dir(name)), 0o755))
		case !exists:
			err = p.create(now, name, p.newDocument(name), func() {})
		case n < 5 && name != other && hasFolder(path.Dir(other)):
			err = p.rename(now, name, other)
		case n < 7:
			err = p.replace(now, name, func() {})
		case n < 8:
			err = p.remove(now, name, func() {})
		case n < 9:
			p.touch(now, name)
			err = p.told("sets the mode of "+name, os.Chmod(p.mount.Path(name), fs.FileMode(0o600+0o44*p.random.IntN(2))))
		default:
			err = p.edit(now, name, func() {})
		}
	}
	return err
}

// workOnShared takes one step, in the middle of which someone else may take a whole one.
func (p *player) workOnShared(now *turn) error {
	name := pick(p.random, append(sharedNames(), logName))
	_, exists := now.want[name]
	now.excused = !p.fresh
	meanwhile, byAMount := func() {}, p.random.IntN(2) == 0
	intruded := func() {
		now.excused = true
		other := p.players[1-slices.Index(p.players, p)]
		if byAMount && exists && !p.locks { // else it would only wait for our lock
			_ = other.edit(&turn{want: maps.Clone(now.want)}, name, func() {}) // the ledger has the result
			_ = other.sync()
		} else {
			p.savePlainly(name)
		}
	}
	if p.random.IntN(2) == 0 {
		meanwhile = intruded
	}
	n := p.random.IntN(10)
	switch {
	case !exists:
		return p.create(now, name, p.newDocument(name), meanwhile)
	case n < 5 || isLog(name):
		return p.edit(now, name, meanwhile)
	case p.fresh: // it would see the other save, and so be entitled to replace it
		meanwhile = func() {}
	}
	if n < 8 {
		return p.replace(now, name, meanwhile)
	}
	return p.remove(now, name, meanwhile)
}

func (p *player) touch(now *turn, names ...string) {
	now.touched = append(now.touched, names...)
	now.excused = now.excused || strings.ContainsAny(strings.Join(names, ""), p.ledger.limits.Misread)
}

func (p *player) told(what string, err error) error {
	p.tell("%s %s: %v", p.name, what, err)
	return err
}

func (p *player) sync() error {
	if !p.writeback {
		return nil
	}
	ctx, cancel := context.WithTimeout(p.t.Context(), testenv.Patience)
	defer cancel()
	if err := p.control.Sync(ctx, nil); err != nil {
		return p.told("syncs", err)
	}
	return nil
}

// readFrom also checks that the content is the present one, where that is promised.
func (p *player) readFrom(now *turn, file *os.File, name string) (document, error) {
	content, err := io.ReadAll(file)
	if err != nil {
		return document{}, p.told("reads "+name, err)
	}
	d, err := p.ledger.noteRead(p.name, name, content)
	if want, known := now.want[name]; known && (p.fresh || !isShared(name)) && p.ledger.asSaved(string(content)) != want {
		p.fail("%s read saves %v from %s, which has %.40q", p.name, d.History, name, want)
	}
	return d, err
}

func (p *player) read(now *turn, name string) (document, error) {
	file, err := os.Open(p.mount.Path(name))
	if err != nil {
		return document{}, p.told("opens "+name, err)
	}
	defer file.Close()
	return p.readFrom(now, file, name)
}

func (p *player) write(file *os.File, d document, meanwhile func()) error {
	_, err := file.Write(d.bytes())
	meanwhile()
	return errors.Join(err, file.Close())
}

func (p *player) writeNew(name string, d document, meanwhile func()) error {
	file, err := os.OpenFile(p.mount.Path(name), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
	if err != nil {
		return err
	}
	return p.write(file, d, meanwhile)
}

func (p *player) saved(now *turn, how, name string, d document, err error) error {
	now.want[name] = string(d.bytes())
	p.noteSave(d, fmt.Sprint(p.name, " ", how, " ", name), err)
	return err
}

func (p *player) create(now *turn, name string, d document, meanwhile func()) error {
	p.touch(now, name)
	return p.saved(now, "creates", name, d, p.writeNew(name, d, meanwhile))
}

// edit appends to a log, and rewrites any other file through the descriptor that it was read by.
func (p *player) edit(now *turn, name string, meanwhile func()) error {
	p.touch(now, name)
	flags := os.O_RDWR
	if isLog(name) {
		flags = os.O_WRONLY | os.O_APPEND
	}
	file, err := os.OpenFile(p.mount.Path(name), flags, 0)
	if err != nil {
		return p.told("opens to write "+name, err)
	}
	defer file.Close()
	if isLog(name) {
		d := document{}.then(p.ledger.newID())
		now.want[name] += string(d.bytes())
		err = p.write(file, d, meanwhile)
		p.noteSave(d, p.name+" appends to "+name, err)
		return err
	}
	d, err := p.readFrom(now, file, name)
	if err != nil {
		return err
	}
	d = d.then(p.ledger.newID())
	if _, err = file.Seek(0, io.SeekStart); err == nil {
		err = file.Truncate(0)
	}
	if err == nil {
		err = p.write(file, d, meanwhile)
	}
	return p.saved(now, "edits", name, d, err)
}

// replace saves as sed -i does.
func (p *player) replace(now *turn, name string, meanwhile func()) error {
	p.touch(now, name)
	old, err := p.read(now, name)
	if err != nil {
		return err
	}
	id := p.ledger.newID()
	d, temporary := old.then(id), fmt.Sprint(name, "-new", id)
	p.touch(now, temporary)
	err = p.writeNew(temporary, d, func() {})
	if err == nil && isShared(name) && !p.fresh {
		// Making a file may have shown the mount a later version, which a rename would then be entitled to replace.
		var again document
		if err = p.sync(); err == nil {
			again, err = p.read(now, name)
		}
		if err == nil && !slices.Equal(again.History, old.History) {
			err = errors.New("it has changed")
		}
	}
	if err == nil {
		meanwhile()
		err = syscall.Rename(p.mount.Path(temporary), p.mount.Path(name))
	}
	if err != nil {
		_ = os.Remove(p.mount.Path(temporary))
	}
	return p.saved(now, "renames a new file over", name, d, err)
}

func (p *player) remove(now *turn, name string, meanwhile func()) error {
	p.touch(now, name)
	d, err := p.read(now, name)
	if err != nil {
		return err
	}
	meanwhile()
	if err = syscall.Unlink(p.mount.Path(name)); err == nil {
		p.ledger.discard(d)
	}
	delete(now.want, name)
	return p.told("removes "+name, err)
}

// rename moves a file or a folder in the player's home.
func (p *player) rename(now *turn, from, to string) error {
	p.touch(now, from, to)
	replaced, _ := parse([]byte(now.want[to])) // of nothing, it has no saves
	err := syscall.Rename(p.mount.Path(from), p.mount.Path(to))
	if err == nil {
		p.ledger.discard(replaced)
	}
	for name, content := range maps.Clone(now.want) {
		if rest, ok := strings.CutPrefix(name, from); ok && (rest == "" || rest[0] == '/') {
			delete(now.want, name)
			now.want[to+rest] = content
		}
	}
	return p.told("renames "+from+" to "+to, err)
}
