package write

import (
	"context"
	"errors"
	"fmt"
	"html"
	"net/http"
	"strings"
	"time"

	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/dav/davxml"
	"github.com/davfs/davfs/internal/dav/fault"
	"github.com/davfs/davfs/internal/dav/gate"
	"github.com/davfs/davfs/internal/dav/proof"
	"github.com/davfs/davfs/internal/dav/remote"
	"github.com/davfs/davfs/internal/dav/transport"
)

// The ways to send several properties.
const (
	allAtOnce = iota
	oneByOne  // lighttpd reads only the first property of an instruction
	withoutExecutable
	propertyForms
)

// SetProperties returns ErrUnsupported if the server does not store what it is given, whole.
func (w *Writer) SetProperties(ctx context.Context, path string, dir bool, update PropertyUpdate, locks []remote.Lock) error {
	_, err := w.read.Locate(ctx, path, dir)
	if err != nil {
		return err
	}
	caps := w.server.Profile()
	p := &propertyChange{Writer: w, path: path, dir: dir, update: update, locks: locks}
	dead := len(update.Set)+len(update.Remove) > 0
	refused := !caps.Properties || w.server.Disproved(p.keeps())
	if dead && refused || update.Executable != nil && !caps.Executable || !update.ModTime.IsZero() && !caps.SetsModTime {
		return fmt.Errorf("%s: %w", fault.Describe(transport.MethodProppatch, path), fault.ErrUnsupported)
	}
	if p.values, err = update.values(dir); err != nil || len(p.values)+len(update.Remove) == 0 {
		return err
	}
	if update.ModTime.IsZero() {
		err = w.read.KeepingTag(ctx, proof.PropertiesKeepTag, path, dir, func() error { return p.runPatiently(ctx) })
	} else {
		err = p.runPatiently(ctx)
	}
	return p.explain(ctx, err)
}

// propertyChange is the state of one SetProperties.
type propertyChange struct {
	*Writer
	path   string
	dir    bool
	update PropertyUpdate
	values map[remote.Property]string // all that is set
	locks  []remote.Lock
}

func (p *propertyChange) keeps() proof.Behaviour {
	if p.dir {
		return proof.KeepsFolderProperties
	}
	return proof.KeepsFileProperties
}

// runPatiently sits out for a moment the refusals that, if they last, mean that no property is kept:
// a 500, and a 423 from a server that has yet to keep one.
func (p *propertyChange) runPatiently(ctx context.Context) error {
	for pause := 50 * time.Millisecond; ; pause *= 3 {
		err := p.run(ctx)
		locked := fault.Code(err) == http.StatusLocked && !p.server.Proved(p.keeps()) && p.server.Profile().LocksWork
		failing := fault.Code(err) == http.StatusInternalServerError && !fault.Explained(fault.Refusal(err)) && !fault.IsUnsent(err)
		if failing && p.read.Probe(ctx) != nil {
			return err // it is the whole server
		}
		if failing && pause > time.Second {
			return p.keepsFailing(err)
		}
		if !locked && !failing || pause > time.Second {
			return err
		}
		if err := p.wire.Sleep(ctx, pause, nil); err != nil {
			return err
		}
	}
}

func (p *propertyChange) keepsFailing(err error) error {
	const longName = 250 // some servers keep properties in a file whose name is longer still
	if _, name := davpath.Split(p.path); len(name) >= longName {
		return fault.Mean(err, fault.ErrUnsupported)
	}
	if p.server.Proved(p.keeps()) {
		return fault.Mean(err, fault.ErrLasting)
	}
	p.server.Saw(p.keeps(), false)
	return fault.Mean(err, fault.ErrUnsupported)
}

func (p *propertyChange) run(ctx context.Context) error {
	ch := gate.Change{Method: transport.MethodProppatch, Path: p.path, Dir: p.dir, Locks: p.locks}
	several := proof.Choice{Name: string(proof.SetsSeveralProperties), Count: withoutExecutable, Refusals: proof.FormRefusals(http.StatusOK, http.StatusForbidden)}
	if p.update.Executable != nil {
		several.Name, several.Count = "properties with the executable bit", propertyForms
	}
	if len(p.values)+len(p.update.Remove) > 1 {
		ch.Choices = []proof.Choice{several}
	}
	ch.Send = func(req *transport.Request, in proof.Forms, send gate.Sender) error {
		for _, part := range p.parts(in[several.Name]) {
			req.SetXML(part.document())
			if _, err := send(); err != nil {
				return err
			}
		}
		if in[several.Name] == withoutExecutable {
			p.server.Learn(func(caps *proof.Profile) { caps.Executable = false })
		}
		_, formProved := p.server.Known(several)
		return p.readBack(ctx, len(ch.Choices) > 0 && !formProved)
	}
	return p.gate.Apply(ctx, ch)
}

// parts returns the requests that make the change in that form.
func (p *propertyChange) parts(form int) (parts []PropertyUpdate) {
	if form == allAtOnce {
		return []PropertyUpdate{{Set: p.values, Remove: p.update.Remove}}
	}
	for _, name := range sortedProperties(p.values) {
		if form != withoutExecutable || name.Space != davxml.ApacheSpace {
			parts = append(parts, PropertyUpdate{Set: map[remote.Property]string{name: p.values[name]}})
		}
	}
	for _, name := range p.update.Remove {
		parts = append(parts, PropertyUpdate{Remove: []remote.Property{name}})
	}
	return parts
}

// errNotKept is the success of a PROPPATCH whose values do not read back.
func (p *propertyChange) errNotKept() error {
	return &fault.StatusError{Method: transport.MethodProppatch, Path: p.path, Code: http.StatusOK, Message: "it accepts properties and does not keep them whole"}
}

// readBack compares what is stored with what was sent, unless the server has kept the like before.
func (p *propertyChange) readBack(ctx context.Context, newForm bool) error {
	longest, markup := 0, false
	for _, value := range p.update.Set {
		longest, markup = max(longest, len(value)), markup || strings.ContainsAny(value, `&<>"'`)
	}
	longer := longest > p.server.LongestProperty()
	if longest == 0 || !newForm && !longer && p.server.Proved(p.keeps()) && (!markup || p.server.Verdict(proof.EscapesPropertiesOnce) != proof.Unknown) {
		return nil
	}
	stored, err := p.read.Properties(ctx, p.path, sortedProperties(p.update.Set)...)
	if errors.Is(err, fault.ErrNotFound) {
		return nil // someone has removed the file, and the proof waits for the next change
	} else if err != nil {
		return err
	}
	twice := false
	for name, value := range p.update.Set {
		got := strings.TrimSpace(stored[name])
		if value = strings.TrimSpace(value); got != value && html.UnescapeString(got) != value {
			return p.errNotKept()
		}
		twice = twice || got != value
	}
	if markup && !p.server.Disproved(proof.EscapesPropertiesOnce) {
		p.server.Saw(proof.EscapesPropertiesOnce, !twice)
	}
	p.server.Saw(p.keeps(), true)
	p.server.KeptProperty(longest)
	return nil
}

// explain tells the ways in which servers say that they store no properties from other refusals.
func (p *propertyChange) explain(ctx context.Context, err error) error {
	status := fault.Refusal(err)
	if status == nil || fault.Explained(status) || fault.IsTransient(err) {
		return err
	}
	untried := !p.server.Proved(p.keeps())
	var unsupported bool
	switch status.Code {
	case http.StatusOK, http.StatusMethodNotAllowed, http.StatusNotImplemented:
		unsupported = true
	case http.StatusConflict:
		unsupported = fault.PartlyDone(err)
	case http.StatusForbidden:
		unsupported = untried && fault.PartlyDone(err) // a refusal of the property, not of the resource
	case http.StatusNotFound:
		there, _ := p.read.LookUp(ctx, p.path)
		unsupported = fault.PartlyDone(err) && there != nil // it is the property that is unknown
	case http.StatusBadRequest, http.StatusUnsupportedMediaType, http.StatusUnprocessableEntity:
		unsupported = untried
	case http.StatusLocked:
		unsupported = untried && (len(p.locks) > 0 || (!p.server.Profile().LocksWork || p.server.Proved(proof.ListsLocks)) && p.showsNoLock(ctx))
	}
	if !unsupported {
		if fault.PartlyDone(err) {
			return status
		}
		return err
	}
	// A value that is too long for it says nothing of shorter ones.
	if untried && len(p.update.Set) > 0 {
		p.server.Saw(p.keeps(), false)
	}
	return fault.Mean(status, fault.ErrUnsupported)
}

func (p *propertyChange) showsNoLock(ctx context.Context) bool {
	listed, err := p.read.LocksOnce(ctx, p.path)
	return err == nil && (len(listed) == 0 || !p.server.Profile().Locks)
}
