package journal

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/fs/meta"
)

// props changes the mode, time or an extended attribute.
func (d *delivery) props(ctx context.Context) error {
	e := d.e
	current := e.target.Version
	// The property holds several values, and those that we are not changing may have been changed.
	if current == nil || e.dir || e.meta.Xattr != nil || d.inDoubt || !d.asked.Awaited {
		res, err := d.client.Stat(ctx, e.path)
		if err != nil {
			return err
		}
		if current = &res; !compare(e.target.Version, current).Alike() && !e.dir {
			// Nothing of ours may come to be based on their content, nor may our time describe it.
			defer func() { d.result.Resource = nil }()
			d.update(func() { e.meta.ModTime = nil })
		}
	}
	return d.storeMeta(ctx, *current, stored{meta: meta.Of(*current), executable: current.Executable})
}

// stored is what a resource has on the server besides its content.
type stored struct {
	meta       meta.Meta
	executable bool
	// xattrs are values that the resource lacks, and has to be given.
	xattrs map[davclient.Property]string
}

func (s stored) with(change meta.Change) stored {
	if s.meta = s.meta.With(change); change.Mode != nil {
		s.executable = !change.Mode.Default && change.Mode.Bits&0o100 != 0
	}
	return s
}

// dated adds the file's own time, unless that is about now, as the time of its copy will be.
func (s stored) dated(file davclient.Resource) stored {
	const aboutNow = 5 * time.Second
	if s.meta.ModTime.IsZero() && time.Since(file.ModTime).Abs() > aboutNow {
		s.meta.ModTime = file.ModTime
	}
	return s
}

// storedAt reads all of it, to be put on another resource.
func (d *delivery) storedAt(ctx context.Context, path string, res davclient.Resource) (s stored, err error) {
	s = stored{meta: meta.Of(res), executable: res.Executable}
	var names []davclient.Property
	for _, name := range s.meta.Xattrs {
		names = append(names, meta.XattrProperty(name))
	}
	if len(names) > 0 {
		s.xattrs, err = d.client.Properties(ctx, path, names...)
	}
	return s, err
}

// inherited returns what new content takes over from the version that it replaced.
func (d *delivery) inherited(now davclient.Resource) stored {
	before := d.e.target.Version
	if before == nil || d.e.replaces || d.e.target.Placeholder {
		return stored{}
	}
	// A value that is tied to the file's id would be lost where each save gives it a new one.
	if now.Meta == "" || now.Meta == before.Meta || d.e.op == Copy {
		now = *before
	}
	m := meta.Of(now)
	m.ModTime, m.Link = time.Time{}, ""
	return stored{meta: m, executable: before.Executable}
}

// storeMeta makes the resource's properties base plus the entry's change, with no request if they
// already are, and sets the result.
func (d *delivery) storeMeta(ctx context.Context, res davclient.Resource, base stored) error {
	change := d.e.meta
	d.result.Resource = &res
	err := d.setProperties(ctx, &res, base.with(change))
	if errors.Is(err, davclient.ErrUnsupported) && !change.Essential() {
		d.result.Unstored = true
		return nil
	}
	return err
}

func (d *delivery) setProperties(ctx context.Context, res *davclient.Resource, want stored) error {
	// A stored time is tied to the server's own, which storing it can change. A second round repairs that.
	for range 2 {
		update, needed := d.propertyUpdate(*res, want)
		switch {
		case !needed:
			return nil
		case meta.Newer(*res):
			return fmt.Errorf("a newer davfs stored the properties of %q: %w", d.e.path, davclient.ErrUnsupported)
		case !d.client.Capabilities().Properties:
			return fmt.Errorf("the server stores no properties: %w", davclient.ErrUnsupported)
		}
		before := *res
		err := d.persistLocked(ctx, func(held []davclient.Lock) error {
			return d.client.SetProperties(ctx, d.e.path, res.Dir, update, held)
		})
		if err != nil {
			return err
		}
		if noteUpdate(res, update); !res.Dir {
			d.setsFileProperties.Store(true)
		}
		datesFolder := res.Dir && !want.meta.ModTime.IsZero()
		if !d.e.meta.Essential() && update.ModTime.IsZero() && !datesFolder {
			return nil
		}
		after, err := d.client.Stat(ctx, d.e.path)
		if err != nil {
			return err
		}
		garbled := d.e.meta.Essential() && compare(res, &after).Alike() && !keeps(after, d.e.meta)
		if lost := after.Meta == "" || garbled; lost && after.Meta != res.Meta {
			return fmt.Errorf("the server accepts properties but does not keep them: %w", davclient.ErrUnsupported)
		}
		if !compare(res, &after).Alike() && update.ModTime.IsZero() {
			return nil
		}
		if res.Dir || !compare(res, &after).Alike() {
			*res = after
		}
		// OpenCloud takes a time only with content, so it has to live in our property.
		ignored := !update.ModTime.IsZero() && after.ModTime.Equal(before.ModTime) && compare(&before, &after).Alike()
		if res.ModTime = after.ModTime; ignored {
			d.ignoresTimes.Store(true)
		} else if !res.Dir {
			return nil
		}
	}
	return nil
}

// noteUpdate makes res show an update that the server has taken.
func noteUpdate(res *davclient.Resource, update davclient.PropertyUpdate) {
	res.Meta = update.Set[davclient.MetaProperty()]
	if update.Executable != nil {
		res.Executable = *update.Executable
	}
}

// keeps reports whether a resource shows a link or attribute that was to be stored.
func keeps(res davclient.Resource, change meta.Change) bool {
	has := meta.Of(res)
	if x := change.Xattr; x != nil {
		return slices.Contains(has.Xattrs, string(x.Name)) != x.Remove
	}
	return has.Link == string(change.Link)
}

func (d *delivery) propertyUpdate(res davclient.Resource, want stored) (update davclient.PropertyUpdate, needed bool) {
	caps := d.client.Capabilities()
	if mtime := want.meta.ModTime; caps.SetsModTime && !d.ignoresTimes.Load() && !res.Dir && mtime.Unix() != res.ModTime.Unix() {
		// Nextcloud refuses times in the first day of 1970, which then live in our property alone.
		if mtime.Unix() > 24*60*60 {
			update.ModTime, res.ModTime = mtime, mtime
		}
	}
	if want.meta.ModTime.Equal(res.ModTime) {
		want.meta.ModTime = time.Time{}
	}
	stableTags := !caps.VolatileETags && !caps.SetsModTime
	value := want.meta.Encode(res, stableTags)
	if caps.Executable && !res.Dir && want.executable != res.Executable {
		update.Executable = &want.executable
	}
	xattr := d.e.meta.Xattr
	if value == meta.Of(res).Encode(res, stableTags) && xattr == nil && update.Executable == nil && update.ModTime.IsZero() {
		return update, false
	}
	update.Set = map[davclient.Property]string{}
	maps.Copy(update.Set, want.xattrs)
	if value != "" {
		update.Set[davclient.MetaProperty()] = value
	} else if res.Meta != "" {
		update.Remove = append(update.Remove, davclient.MetaProperty())
	}
	if xattr != nil && xattr.Remove {
		update.Remove = append(update.Remove, meta.XattrProperty(string(xattr.Name)))
	} else if xattr != nil {
		update.Set[meta.XattrProperty(string(xattr.Name))] = base64.StdEncoding.EncodeToString(xattr.Value)
	}
	return update, true
}
