package write

import (
	"context"
	"errors"
	"strings"
	"time"

	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/dav/fault"
	"github.com/davfs/davfs/internal/dav/remote"
)

// Prove does work of every kind in dir, an existing folder whose content nobody needs, so that
// Evidence has a verdict wherever the server allows one. It leaves files there.
func (w *Writer) Prove(ctx context.Context, dir string) error {
	p := &proving{Writer: w, ctx: ctx, dir: dir}
	p.saves("proof-a")
	p.saves("proof-b")
	for _, do := range []func(context.Context, Transfer) error{w.Copy, w.Move} {
		p.transfer(do, "proof-a", "proof-c", false)
		p.transfer(do, "proof-c", "proof-b", false)
		p.transfer(do, "proof-b", "proof-c", false)
	}
	p.step(func() error { return w.Delete(ctx, p.path("proof-c"), false, p.condition("proof-c")) })
	p.step(func() error { w.TryPatching(ctx, dir, nil); return nil })
	p.dotName(".proof")
	p.step(func() error { return w.Mkcol(ctx, p.path("proof-d"), nil) })
	p.properties("proof-d", true)
	p.transfer(w.Move, "proof-d", "proof-e", true)
	return p.err
}

// proving runs steps until one fails for a reason that is no finding.
type proving struct {
	*Writer
	ctx context.Context //nolint:containedctx // it lives for one call
	dir string
	err error
}

func (p *proving) path(name string) string { return davpath.Join(p.dir, name) }

func (p *proving) step(run func() error) {
	if p.err != nil {
		return
	}
	err := p.wire.Retry(p.ctx, run)
	if !errors.Is(err, fault.ErrUnsupported) && !errors.Is(err, fault.ErrLockFailed) && !errors.Is(err, fault.ErrNotFound) {
		p.err = err
	}
}

// condition requires the name to be as it is now.
func (p *proving) condition(name string, locks ...remote.Lock) remote.Condition {
	now, err := p.read.Stat(p.ctx, p.path(name))
	if err != nil {
		return remote.Condition{Absent: true, Locks: locks}
	}
	return remote.Condition{Match: &now, Locks: locks}
}

// saves makes a file under a lock, and sends it again.
func (p *proving) saves(name string) {
	const content = "davfs wrote this to see what the server does, and meant to remove it.\n"
	path := p.path(name)
	var held []remote.Lock
	p.step(func() error {
		lock, _, err := p.locks.Lock(p.ctx, remote.Lock{Path: path, Owner: "davfs", Timeout: time.Minute}, false)
		if err == nil {
			held = []remote.Lock{lock}
		}
		return err
	})
	upload := Upload{Body: strings.NewReader(content), Size: int64(len(content))}
	p.step(func() error { return p.Put(p.ctx, path, upload, p.condition(name, held...)) })
	p.step(func() error {
		target, err := p.read.Locate(p.ctx, path, false)
		if err != nil {
			return err
		}
		return (&save{Writer: p.Writer, path: path, target: target, upload: upload, cond: remote.Condition{Locks: held}}).resendNow(p.ctx)
	})
	for _, lock := range held {
		_ = p.locks.Unlock(context.WithoutCancel(p.ctx), lock) // it expires otherwise
	}
	p.properties(name, false)
}

// dotName makes a file that some servers do not list. Others refuse it, which loses nothing.
func (p *proving) dotName(name string) {
	if p.err == nil && p.Put(p.ctx, p.path(name), Upload{Body: strings.NewReader("x"), Size: 1}, p.condition(name)) == nil {
		p.step(func() error { return p.Delete(p.ctx, p.path(name), false, p.condition(name)) })
	}
}

func (p *proving) properties(name string, dir bool) {
	update := PropertyUpdate{Set: map[remote.Property]string{remote.MetaProperty(): "v=1&mode=700"}}
	p.step(func() error { return p.SetProperties(p.ctx, p.path(name), dir, update, nil) })
}

func (p *proving) transfer(do func(context.Context, Transfer) error, from, to string, dir bool) {
	p.step(func() error {
		t := Transfer{From: p.path(from), To: p.path(to), Dir: dir, Source: p.condition(from), Target: p.condition(to)}
		if t.Source.Absent {
			return nil // an earlier step was beyond this server
		}
		return do(p.ctx, t)
	})
}
