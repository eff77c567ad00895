package prefetch

import (
	"slices"
	"sort"
	"time"

	"github.com/davfs/davfs/cache"
	"github.com/davfs/davfs/internal/base/davpath"
)

// maxScanned bounds the work of one route, in members looked at.
const maxScanned = 8192

// item is a file or folder that a run is expected to come to.
type item struct {
	path string
	dir  bool
	// closed marks a folder that stands for all that is in it, and unlisted one whose members are not known.
	closed, unlisted bool
	// size is that of a file's version, or 0 if that cannot be fetched ahead.
	size    int64
	version string
}

// route goes through the cached listings as a run's program would, from where that is.
type route struct {
	*Predictor
	run *run
	// visit is given each item, and returns whether to go on.
	visit   func(item) bool
	scanned int
}

// place is a folder on a route.
type place struct {
	Folder
	path string
}

func (p *Predictor) place(path string) place { return place{p.opts.Folder(path), path} }

// anyDepth is the level of a route that goes depth first.
const anyDepth = -1

func (w *route) follow() {
	r := w.run
	if r.order.shape != byLevel {
		if !r.walks || w.within(w.place(r.last), anyDepth, nil) {
			w.onward(anyDepth)
		}
		return
	}
	level := depth(r.last)
	for more := w.onward(level); more; {
		level++
		found, visit := false, w.visit
		w.visit = func(it item) bool {
			found = found || depth(it.path) >= level || it.dir && depth(it.path) == level-1
			return visit(it)
		}
		more = w.within(w.place(r.scope), level, nil) && found
		w.visit = visit
	}
}

// onward visits what follows the run's last use in each folder above it.
func (w *route) onward(level int) bool {
	r := w.run
	for dir := range davpath.Ancestors(r.last) {
		if !davpath.Within(dir, r.scope) {
			break
		}
		if after := towards(dir, r.last, r.walks); !w.within(w.place(dir), level, &after) {
			return false
		}
	}
	return true
}

// within visits a folder's members, or those after one, and what is below them. With a level, it
// visits only those at that depth and the folders that are needed to get there.
func (w *route) within(dir place, level int, after *member) bool {
	if dir.Listing == nil {
		return true
	}
	o := w.run.order
	withFiles := !w.run.walks && (level == anyDepth || level == depth(dir.path)+1)
	parts := []part{onlyFiles, onlyFolders}
	switch {
	case !withFiles:
		parts = parts[1:]
	case o.shape == foldersFirst:
		parts = []part{onlyFolders, onlyFiles}
	case o.shape == mixed:
		parts = []part{everything}
	}
	begun := after == nil
	for _, part := range parts {
		k, loose := o.folders, o.looseFolders
		if part == onlyFiles {
			k, loose = o.files, o.looseFiles
		}
		members, from := w.members(dir, part, k), 0
		switch {
		case after != nil && part.has(after.dir):
			begun = true
			from = sort.Search(len(members), func(i int) bool { return w.compare(k, dir.Inode, dir.member(members[i]), *after) > 0 })
		case !begun && !loose:
			continue
		}
		if !w.each(dir, members[from:], level, after) || loose && !w.each(dir, members[:from], level, after) {
			return false
		}
	}
	return true
}

func (w *route) each(dir place, members []int32, level int, except *member) bool {
	for _, i := range members {
		if w.scanned++; w.scanned > maxScanned {
			return false
		}
		res := dir.Listing.Members[i].Resource
		if except != nil && except.name == res.Name || !res.Dir && !w.run.taste.wants(res.Name) {
			continue
		}
		it := item{path: davpath.Join(dir.path, res.Name), dir: res.Dir}
		if !res.Dir && !res.Unsettled { // an unsettled version is not cached under its own name
			it.size, it.version = res.Size, res.Version()
		}
		if !res.Dir && !w.visit(it) || res.Dir && !w.enter(it, level) {
			return false
		}
	}
	return true
}

func (w *route) enter(it item, level int) bool {
	// The level whose folders a run needs: its own, or the one that holds its files.
	needed, at := level, depth(it.path)
	if !w.run.walks {
		needed--
	}
	if level != anyDepth && at > needed {
		return true
	}
	dir := w.place(it.path)
	it.unlisted = dir.Listing == nil
	it.closed = it.unlisted || !w.run.taste.enters(it.path)
	if wanted := level == anyDepth || at == needed || it.closed; wanted && !w.visit(it) {
		return false
	}
	return at == level || it.closed || w.within(dir, level, nil)
}

// part is a choice of a folder's members.
type part uint8

const (
	everything part = iota
	onlyFiles
	onlyFolders
)

func (p part) has(dir bool) bool { return p == everything || dir == (p == onlyFolders) }

type sortedKey struct {
	path string
	part part
	key  key
}

// sortedMembers are indexes into one listing. They do not keep it, which is for the cache to decide.
type sortedMembers struct {
	listed  time.Time
	length  int
	indexes []int32
}

func (d place) member(index int32) member {
	m := d.Listing.Members[index]
	return member{m.Name, m.Dir}
}

// members returns a part of a folder's members in the order of a key.
func (p *Predictor) members(dir place, part part, k key) []int32 {
	s := p.sorted.at(sortedKey{dir.path, part, k})
	if s.listed.Equal(dir.Listing.Time) && s.length == len(dir.Listing.Members) {
		return s.indexes
	}
	*s = sortedMembers{dir.Listing.Time, len(dir.Listing.Members), indexesOf(dir.Listing, part)}
	if k != asListed {
		slices.SortFunc(s.indexes, func(a, b int32) int { return p.compare(k, dir.Inode, dir.member(a), dir.member(b)) })
	}
	return s.indexes
}

func indexesOf(listing *cache.Listing, part part) (indexes []int32) {
	for i, m := range listing.Members {
		if part.has(m.Dir) {
			indexes = append(indexes, int32(i))
		}
	}
	return indexes
}
