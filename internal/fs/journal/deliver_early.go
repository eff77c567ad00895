package journal

import (
	"context"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/dav/verify"
	"github.com/davfs/davfs/internal/fs/spool"
)

// verifyAndSetMeta is verify, during which a new file is given its mode and time if they can be
// told without the look. What that leaves undone, or gets wrong, is left to finishContent.
func (d *delivery) verifyAndSetMeta(ctx context.Context, b *spool.Blob, sent verify.Save) error {
	expected, ok := d.expectedResult(b, sent)
	if !ok {
		return d.check(ctx, sent)
	}
	update, needed := d.propertyUpdate(expected, stored{}.with(d.e.meta))
	if !needed {
		return d.check(ctx, sent)
	}
	outcome := d.alongside(func() error {
		return d.locks.Use(ctx, d.e.path, func(held []davclient.Lock) error {
			return d.client.SetProperties(ctx, d.e.path, false, update, held)
		})
	})
	err := d.check(ctx, sent)
	if res := d.result.Resource; <-outcome == nil && res != nil {
		noteUpdate(res, update)
		if res.ID != expected.ID {
			res.Meta = "" // it has to be tied to the right id
		}
	}
	return err
}

// expectedResult returns what the look at a new file should find, as far as its properties depend on
// that. It fails if there is no good guess, or if storing properties could disturb the look.
func (d *delivery) expectedResult(b *spool.Blob, sent verify.Save) (davclient.Resource, bool) {
	e, caps := d.e, d.client.Capabilities()
	ours := sent.Locked && e.target.Placeholder && e.target.Version != nil && e.conflictOf == "" && !d.step
	harmless := d.setsFileProperties.Load() && caps.Properties && !caps.VolatileETags
	if !ours || !harmless || e.meta.Essential() {
		return davclient.Resource{}, false
	}
	// A time is tied to the server's tag and date. A small file is mostly stored in the same second
	// as the empty one that its lock made.
	empty := e.target.Version
	datable := sent.Tag != "" && d.checker.TrustsTags() && !empty.ModTime.IsZero() && b.Size() <= verify.ReadBackLimit && !caps.SetsModTime
	return davclient.Resource{ID: empty.ID, ETag: sent.Tag, ModTime: empty.ModTime, Size: b.Size()}, e.meta.ModTime == nil || datable
}

// storeWithMeta is store, during which a reserved name's file is given its mode and time. That takes
// an id, to which they can be tied before the content is there.
func (d *delivery) storeWithMeta(ctx context.Context, b *spool.Blob) error {
	e, caps := d.e, d.client.Capabilities()
	reserved := e.target.Placeholder && e.target.Version != nil && e.target.Version.ID != "" && e.conflictOf == "" && !d.needsLook()
	harmless := d.setsFileProperties.Load() && caps.Properties && caps.SetsModTime && !caps.Locks && !caps.VolatileETags
	if !reserved || !harmless || e.meta.Essential() {
		return d.store(ctx, b)
	}
	expected := davclient.Resource{ID: e.target.Version.ID, Size: b.Size(), ModTime: e.meta.ModTime.Time().Truncate(time.Second)}
	update, needed := d.propertyUpdate(expected, stored{}.with(e.meta))
	if !needed {
		return d.store(ctx, b)
	}
	path := e.path
	outcome := d.alongside(func() error { return d.client.SetProperties(ctx, path, false, update, nil) })
	err := d.store(ctx, b)
	if res := d.result.Resource; <-outcome == nil && res != nil && res.ID == expected.ID {
		noteUpdate(res, update)
	}
	return err
}
