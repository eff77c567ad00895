package changes

import (
	"hash/maphash"
	"strings"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/fs/vfs"
)

// climbsToProve is more than one, since a temporary file can change a parent's tag by chance.
const climbsToProve = 2

var outlineSeed = maphash.MakeSeed()

// evidence is what has been seen towards trusting the shortcuts.
type evidence struct {
	// overwritten means that a folder's tag has changed with nothing but a file's content, and
	// climbs counts the times that one has with nothing but a subfolder's tag.
	overwritten bool
	climbs      int
	// noDeepReports and noFlatReports mean that the server has refused the first of that kind.
	noDeepReports, noFlatReports bool
}

// outline is enough of the server's own listing to tell what kind of change the next one shows.
type outline struct {
	time time.Time
	tag  string
	// fileNames and fileVersions are sums of hashes.
	fileNames, fileVersions uint64
	subfolders              map[string]stamp
}

type stamp struct {
	tag      string
	modified int64
}

func outlineOf(view vfs.View) outline {
	if view.Listing == nil {
		return outline{}
	}
	o := outline{time: view.Listing.Time, tag: view.Tag, subfolders: map[string]stamp{}}
	for _, m := range view.Listing.Members {
		if m.Dir {
			o.subfolders[m.Name] = stamp{m.ETag, m.ModTime.Unix()}
		} else if !m.Placeholder {
			o.fileNames += m.Position
			o.fileVersions += maphash.Comparable(outlineSeed, [2]string{m.Name, m.Version()})
		}
	}
	return o
}

// weigh hints at the subfolders that a listing shows to have changed. It returns the judging of the
// shortcuts by that listing, which is to be run without mu.
func (f *Finder) weigh(d *folder, now outline) (judge func()) {
	old := d.outline
	if !now.time.IsZero() && !now.time.After(old.time) {
		return nil
	}
	if d.outline = now; old.time.IsZero() || now.time.IsZero() {
		return nil
	}
	for name, is := range now.subfolders {
		if sub := f.folders[davpath.Join(d.path, name)]; sub != nil && old.subfolders[name] != is {
			sub.hinted = time.Now()
		}
	}
	saved, renamed, _ := old.differences(now)
	if saved || renamed {
		// The budget is for an idle tree, so the way down to a change is free.
		f.credit = min(Budget, f.credit+2+strings.Count(d.path, "/"))
	}
	// Its parent has not said so, which that one's own tag may show to be a fault.
	if parent := f.parent(d); parent != nil && old.tag != now.tag && !d.listed.Before(d.hinted) && f.trust().tags {
		parent.hinted = time.Now()
	}
	tags, reporter := f.weighTags(old, now), f.reporter(d)
	// A server may leave subfolders out of a report on one level, as Cyrus does.
	reportable := reporter != nil && (saved || renamed && reporter.reports.deep)
	return func() {
		if tags != davclient.Unknown {
			f.server.Judge(davclient.FolderTags, tags == davclient.Proved)
		}
		if reportable {
			f.judgeReports(reporter, d, old.time)
		}
	}
}

// differences reports whether a later listing has other versions of files, other names, or another tag for a subfolder.
func (o outline) differences(now outline) (saved, renamed, below bool) {
	renamed = now.fileNames != o.fileNames || len(now.subfolders) != len(o.subfolders)
	for name, is := range now.subfolders {
		was, known := o.subfolders[name]
		renamed, below = renamed || !known, below || known && was.tag != is.tag
	}
	return now.fileVersions != o.fileVersions, renamed, below
}

// weighTags returns what two listings of a folder, with the evidence so far, show of folder tags.
func (e *evidence) weighTags(old, now outline) davclient.Verdict {
	switch saved, renamed, below := old.differences(now); {
	case old.tag == "" || now.tag == "":
	case old.tag == now.tag && (saved || renamed || below):
		return davclient.Disproved
	case renamed || saved == below:
	case saved:
		e.overwritten = true
	default:
		e.climbs++
	}
	if e.overwritten && e.climbs >= climbsToProve {
		return davclient.Proved
	}
	return davclient.Unknown
}

// trust says which shortcuts are proved.
type trust struct{ tags, reports bool }

func (f *Finder) trust() trust {
	return trust{f.server.Trust(davclient.FolderTags) == davclient.Proved, f.server.Trust(davclient.SyncReports) == davclient.Proved}
}

// voucher returns the folder whose turns would show a change in d without a listing of d, if any.
func (f *Finder) voucher(d *folder, trust trust) *folder {
	if d.outdated() {
		return nil
	}
	if parent := f.parent(d); trust.tags && parent != nil && d.outline.tag != "" {
		if _, name := davpath.Split(d.path); parent.outline.subfolders[name].tag != "" {
			return parent
		}
	}
	if trust.reports {
		if reporter := f.reporter(d); reporter != nil && reporter.reports.deep {
			return reporter
		}
	}
	return nil
}

// knownAsOf returns the time before which every change in d has been found.
func (f *Finder) knownAsOf(d *folder, trust trust) time.Time {
	switch voucher := f.voucher(d, trust); {
	case voucher != nil && voucher != d:
		return latest(d.listed, f.knownAsOf(voucher, trust))
	case trust.reports && !d.outdated() && f.reporter(d) == d:
		return latest(d.listed, d.reports.asked)
	}
	return d.listed
}
