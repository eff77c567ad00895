package changes

import (
	"errors"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/davpath"
)

// reportAbove is the number of names from which a report on one folder is worth more than its listing.
const reportAbove = 50

// reports is a folder's part in sync-collection.
type reports struct {
	// token is set if reports are asked of this folder: on all below it if deep, or else on its members.
	// They cover what has changed since began, and the last was asked for at asked.
	token        string
	deep         bool
	began, asked time.Time
	// tried is when a first token was last asked for.
	tried time.Time
	// named is when a report last named one of its members.
	named time.Time
}

// reporter returns the folder whose reports cover all that has changed in d since it was listed, if
// any. It is called with mu.
func (f *Finder) reporter(d *folder) *folder {
	for each := d; each != nil; each = f.parent(each) {
		if r := each.reports; r.token != "" && (r.deep || each == d) && !d.listed.Before(r.began) {
			return each
		}
	}
	return nil
}

// reportWillDo reports whether a report can take a listing's turn. It is called with mu.
func (f *Finder) reportWillDo(d *folder) bool {
	// Only a listing is sure to show a new subfolder.
	recent := d.reports.deep || time.Since(d.listed) < auditEvery*f.interval
	return f.trust().reports && f.reporter(d) == d && recent
}

// beginReports gets a first token for a folder that is about to be listed, if one would serve.
func (f *Finder) beginReports(d *folder, since time.Time) (begun bool) {
	if f.server.AwayCause() != nil || f.server.Trust(davclient.SyncReports) == davclient.Disproved {
		return false
	}
	var deep, flat bool
	f.locked(func() {
		pause := time.Since(d.reports.tried) < hotFor*f.interval
		if d.reports.token != "" || pause || !since.After(d.listed) || d.outline.time.IsZero() {
			return
		}
		deep = !f.noDeepReports && f.parent(d) == nil
		flat = f.noDeepReports && !f.noFlatReports && len(d.members.told) >= reportAbove
		if deep || flat {
			d.reports.tried = time.Now()
			f.credit--
		}
	})
	if !deep && !flat {
		return false
	}
	_, token, err := f.source.Changes(f.ctx, d.path, "", deep)
	f.locked(func() {
		switch refused := errors.Is(err, davclient.ErrUnsupported); {
		case err == nil:
			d.reports.token, d.reports.deep, d.reports.began = token, deep, time.Now()
		case refused && deep:
			f.noDeepReports, d.reports.tried = true, time.Time{}
		case refused:
			f.noFlatReports = true
		}
	})
	return err == nil
}

// askForReport has the folders listed in which the server says that something has changed. If it
// fails, the token is given up, and listings take over until there is another.
func (f *Finder) askForReport(d *folder) (ok bool) {
	var was reports
	if f.locked(func() { was = d.reports }); was.token == "" {
		return false
	}
	asked := time.Now()
	paths, next, err := f.source.Changes(f.ctx, d.path, was.token, was.deep)
	f.mu.Lock()
	defer f.mu.Unlock()
	if err != nil {
		if !davclient.IsTransient(err) && f.server.AwayCause() == nil {
			d.reports.token = ""
		}
		return false
	}
	d.reports.token, d.reports.asked = next, asked
	for _, path := range paths {
		for above := range davpath.Ancestors(path) {
			if holder := f.folders[above]; holder != nil {
				// A hint keeps to the budget, should the server name everything every time.
				holder.hinted, holder.reports.named = time.Now(), time.Now()
				break
			}
		}
	}
	return true
}

// judgeReports sees whether the reports tell of a change that a listing has found in d since some time.
func (f *Finder) judgeReports(reporter, d *folder, since time.Time) {
	var named bool
	check := func() { named = !d.reports.named.Before(since) }
	if f.server.Trust(davclient.SyncReports) == davclient.Disproved {
		return
	}
	if f.locked(check); !named && !f.askForReport(reporter) {
		return
	}
	f.locked(check)
	f.server.Judge(davclient.SyncReports, named)
}
