package davclient

import (
	"context"
	"errors"
	"fmt"
	"html"
	"net/http"
	"strings"
	"time"
)

// The ways to send several properties.
const (
	allAtOnce = iota
	oneByOne  // lighttpd reads only the first property of an instruction
	withoutExecutable
	propertyForms
)

// SetProperties returns ErrUnsupported if the server does not store what it is given, whole.
func (c *Client) SetProperties(ctx context.Context, path string, dir bool, update PropertyUpdate, locks []Lock) error {
	target, err := c.locate(ctx, path, dir)
	if err != nil {
		return err
	}
	caps := c.caps.Load()
	p := &propertyChange{Client: c, path: path, target: target, dir: dir, update: update, locks: locks}
	dead := len(update.Set)+len(update.Remove) > 0
	refused := !caps.Properties || c.disproved(p.keeps())
	if dead && refused || update.Executable != nil && !caps.Executable || !update.ModTime.IsZero() && !caps.SetsModTime {
		return fmt.Errorf("%s: %w", describe(methodProppatch, path), ErrUnsupported)
	}
	if p.values, err = update.values(dir); err != nil || len(p.values)+len(update.Remove) == 0 {
		return err
	}
	if update.ModTime.IsZero() {
		err = c.keepingTag(ctx, propertiesKeepTag, path, dir, func() error { return p.runPatiently(ctx) })
	} else {
		err = p.runPatiently(ctx)
	}
	return p.explain(ctx, err)
}

// propertyChange is the state of one SetProperties.
type propertyChange struct {
	*Client
	path, target string
	dir          bool
	update       PropertyUpdate
	values       map[Property]string // all that is set
	locks        []Lock
}

func (p *propertyChange) keeps() claim {
	if p.dir {
		return keepsFolderProperties
	}
	return keepsFileProperties
}

// runPatiently sits out a passing 423 from a server that has yet to keep a property, since a lasting
// one is taken to mean that it keeps none.
func (p *propertyChange) runPatiently(ctx context.Context) error {
	for pause := 50 * time.Millisecond; ; pause *= 3 {
		err := p.run(ctx)
		if statusCode(err) != http.StatusLocked || p.proved(p.keeps()) || !p.caps.Load().locksWork || pause > time.Second {
			return err
		}
		if err := p.sleep(ctx, pause, nil); err != nil {
			return err
		}
	}
}

func (p *propertyChange) run(ctx context.Context) error {
	ch := change{method: methodProppatch, path: p.path, dir: p.dir, locks: p.locks}
	several := ladder{name: string(setsSeveralProperties), rungs: withoutExecutable, refusals: formRefusals(http.StatusOK, http.StatusForbidden)}
	if p.update.Executable != nil {
		several.name, several.rungs = "properties with the executable bit", propertyForms
	}
	if len(p.values)+len(p.update.Remove) > 1 {
		ch.ladders = []ladder{several}
	}
	ch.build = func(forms) *request { return newRequest(methodProppatch, p.path, p.target) }
	ch.send = func(req *request, in forms) (*response, error) {
		for _, part := range p.parts(in[several.name]) {
			req.setXML(part.document())
			if _, err := p.call(ctx, req); err != nil {
				return nil, err
			}
		}
		if in[several.name] == withoutExecutable {
			p.learn(func(caps *Capabilities) { caps.Executable = false })
		}
		_, formProved := p.known(several)
		return nil, p.readBack(ctx, len(ch.ladders) > 0 && !formProved)
	}
	return p.apply(ctx, ch)
}

// parts returns the requests that make the change in that form.
func (p *propertyChange) parts(form int) (parts []PropertyUpdate) {
	if form == allAtOnce {
		return []PropertyUpdate{{Set: p.values, Remove: p.update.Remove}}
	}
	for _, name := range sortedProperties(p.values) {
		if form != withoutExecutable || name.Space != apacheSpace {
			parts = append(parts, PropertyUpdate{Set: map[Property]string{name: p.values[name]}})
		}
	}
	for _, name := range p.update.Remove {
		parts = append(parts, PropertyUpdate{Remove: []Property{name}})
	}
	return parts
}

// errNotKept is the success of a PROPPATCH whose values do not read back.
func (p *propertyChange) errNotKept() error {
	return &StatusError{Method: methodProppatch, Path: p.path, Code: http.StatusOK, Message: "it accepts properties and does not keep them whole"}
}

// readBack compares what is stored with what was sent, unless the server has kept the like before.
func (p *propertyChange) readBack(ctx context.Context, newForm bool) error {
	longest, markup := 0, false
	for _, value := range p.update.Set {
		longest, markup = max(longest, len(value)), markup || strings.ContainsAny(value, `&<>"'`)
	}
	p.ledger.mu.Lock()
	longer := longest > p.ledger.LongestProperty
	p.ledger.mu.Unlock()
	if longest == 0 || !newForm && !longer && p.proved(p.keeps()) && (!markup || p.verdict(escapesPropertiesOnce) != Unknown) {
		return nil
	}
	stored, err := p.Properties(ctx, p.path, sortedProperties(p.update.Set)...)
	if errors.Is(err, ErrNotFound) {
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
	if markup && !p.disproved(escapesPropertiesOnce) {
		p.saw(escapesPropertiesOnce, !twice)
	}
	p.saw(p.keeps(), true)
	p.amend(func(f *findings) bool {
		f.LongestProperty = max(f.LongestProperty, longest)
		return longer
	})
	return nil
}

// explain tells the ways in which servers say that they store no properties from other refusals.
func (p *propertyChange) explain(ctx context.Context, err error) error {
	status := refusalOf(err)
	if status == nil || status.kind != nil || IsTransient(err) {
		return err
	}
	untried := !p.proved(p.keeps())
	var unsupported bool
	switch status.Code {
	case http.StatusOK, http.StatusMethodNotAllowed, http.StatusNotImplemented:
		unsupported = true
	case http.StatusConflict:
		unsupported = partlyDone(err)
	case http.StatusForbidden:
		unsupported = untried && partlyDone(err) // a refusal of the property, not of the resource
	case http.StatusBadRequest, http.StatusUnsupportedMediaType, http.StatusUnprocessableEntity:
		unsupported = untried
	case http.StatusLocked:
		unsupported = untried && (len(p.locks) > 0 || (!p.caps.Load().locksWork || p.proved(listsLocks)) && p.showsNoLock(ctx))
	}
	if !unsupported {
		if partlyDone(err) {
			return status
		}
		return err
	}
	// A value that is too long for it says nothing of shorter ones.
	if untried && len(p.update.Set) > 0 {
		p.saw(p.keeps(), false)
	}
	return meaning(status, ErrUnsupported)
}

func (p *propertyChange) showsNoLock(ctx context.Context) bool {
	listed, err := p.locksOnce(ctx, p.path)
	return err == nil && (len(listed) == 0 || !p.caps.Load().Locks)
}
