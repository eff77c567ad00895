package faults_test

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"os"
	"strings"
	"time"

	"github.com/davfs/davfs/internal/test/testserver"
)

// On each mount, each file is used by one program only: two would see each other's unfinished writes, as on a local disk.
const programsPerMount = 2

// logName is a shared file that is only appended to.
const logName = "shared-log"

// A shared file is written by both mounts and the plain client, an own file by one program, and a fresh one once.
func sharedName(program, i int) string  { return fmt.Sprintf("shared-%d-%d.txt", program, i) }
func ownName(mount, program int) string { return fmt.Sprintf("own-%d-%d.txt", mount, program) }
func isShared(name string) bool         { return strings.HasPrefix(name, "shared-") }
func isLog(name string) bool            { return strings.HasPrefix(name, logName) }
func isConflictCopy(name string) bool   { return strings.Contains(name, " (conflict ") }
func isFresh(name string) bool          { return strings.HasPrefix(name, "fresh-") }
func isTemporary(name string) bool      { return strings.HasSuffix(name, ".tmp") }

// program reads and saves files in one mount.
type program struct {
	ledger       *ledger
	random       *rand.Rand
	dir          string
	mount, index int
}

func (p *program) String() string { return fmt.Sprintf("program %d on mount %d", p.index, p.mount) }

func (p *program) step() {
	shared, own := sharedName(p.index, p.random.IntN(2)), ownName(p.mount, p.index)
	switch p.random.IntN(10) {
	case 0, 1, 2:
		p.saveInPlace(shared)
	case 3:
		p.saveInPlace(own)
	case 4:
		p.saveByTruncating(own)
	case 5:
		p.saveByRenaming(own)
	case 6:
		p.saveFresh()
	case 7:
		_, _ = p.read(ownName(1-p.mount, p.index))
	default:
		_, _ = p.read(shared)
	}
}

// dawdle leaves a gap in which a kill, a lost lock or another client's save can land.
func (p *program) dawdle() { time.Sleep(time.Duration(p.random.IntN(10_000)) * time.Microsecond) }

func (p *program) read(name string) (document, error) {
	file, err := os.Open(p.dir + "/" + name)
	if err != nil {
		return document{}, err
	}
	defer file.Close()
	return p.readFrom(file, name)
}

func (p *program) readFrom(file *os.File, name string) (document, error) {
	start, err := io.ReadAll(io.LimitReader(file, 100))
	if err != nil {
		return document{}, err
	}
	p.dawdle()
	rest, err := io.ReadAll(file)
	if err != nil {
		return document{}, err
	}
	return p.ledger.noteRead(p.String(), name, append(start, rest...))
}

// writeAndClose writes in two halves, so that a kill can leave the file half written.
func (p *program) writeAndClose(file *os.File, d document) error {
	content := d.bytes()
	half := len(content) / 2
	_, err := file.WriteAt(content[:half], 0)
	if p.dawdle(); err == nil {
		_, err = file.WriteAt(content[half:], int64(half))
	}
	if err == nil && p.random.IntN(5) == 0 {
		err = file.Sync()
	}
	return errors.Join(err, file.Close())
}

func (p *program) create(name string, d document) error {
	file, err := os.Create(p.dir + "/" + name)
	if err != nil {
		return err
	}
	return p.writeAndClose(file, d)
}

func (p *program) note(id int, how, name string, err error) {
	p.ledger.noteSave(id, fmt.Sprintf("%s, %s, by %s", name, how, p), err)
}

func (p *program) saveInPlace(name string) {
	file, err := os.OpenFile(p.dir+"/"+name, os.O_RDWR, 0)
	if err != nil {
		return
	}
	defer file.Close()
	if d, err := p.readFrom(file, name); err == nil {
		id := p.ledger.newID()
		p.note(id, "in place", name, p.writeAndClose(file, d.then(id)))
	}
}

func (p *program) saveByTruncating(name string) {
	if d, err := p.read(name); err == nil {
		id := p.ledger.newID()
		p.note(id, "truncated", name, p.create(name, d.then(id)))
	}
}

func (p *program) saveByRenaming(name string) {
	d, err := p.read(name)
	if err != nil {
		return
	}
	id := p.ledger.newID()
	temporary := fmt.Sprintf("%s.%d.tmp", name, id)
	if err = p.create(temporary, d.then(id)); err == nil {
		err = os.Rename(p.dir+"/"+temporary, p.dir+"/"+name)
	}
	if err != nil {
		_ = os.Remove(p.dir + "/" + temporary)
	}
	p.note(id, "renamed into place", name, err)
}

// saveFresh makes a folder with a file in it, and may rename the folder.
func (p *program) saveFresh() {
	id := p.ledger.newID()
	folder := fmt.Sprint("fresh-", id)
	err := os.Mkdir(p.dir+"/"+folder, 0o755)
	if err == nil {
		err = p.create(folder+"/file", document{Filler: 1000}.then(id))
	}
	p.note(id, "new", folder+"/file", err)
	if p.random.IntN(2) == 0 {
		_ = os.Rename(p.dir+"/"+folder, p.dir+"/"+folder+"-renamed")
	}
}

// savePlainly is a careful client that is not davfs: it locks, reads, writes if nothing has changed, and unlocks.
func savePlainly(l *ledger, client *testserver.Client, name string) {
	const request = `<lockinfo xmlns="DAV:"><lockscope><exclusive/></lockscope><locktype><write/></locktype></lockinfo>`
	lock, err := client.Do("LOCK", name, request, "Depth: 0", "Timeout: Second-600")
	if err != nil || !lock.OK() {
		return
	}
	token := "<" + strings.Trim(lock.Header.Get("Lock-Token"), "<>") + ">"
	defer func() { _, _ = client.Do("UNLOCK", name, "", "Lock-Token: "+token) }()
	current, err := client.Do(http.MethodGet, name, "")
	if err != nil || !current.OK() {
		return
	}
	d, err := l.noteRead("the plain client", name, []byte(current.Body))
	if err != nil {
		return
	}
	id := l.newID()
	reply, err := client.Do(http.MethodPut, name, string(d.then(id).bytes()), "If: ("+token+" ["+current.Header.Get("ETag")+"])")
	if err == nil && !reply.OK() {
		err = errors.New(reply.Body)
	}
	l.noteSave(id, name+" by the plain client", err)
}
