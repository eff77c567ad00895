package prefetch

import (
	"slices"
	"strings"

	"github.com/davfs/davfs/cache"
	"github.com/davfs/davfs/internal/base/davpath"
)

// shape is how a program goes from a folder to the ones in it. The likelier come first.
type shape uint8

const (
	mixed        shape = iota // into each subfolder as it meets it: find, grep
	filesFirst                // rsync, Python's os.walk
	foldersFirst              // file managers
	byLevel                   // breadth first, or on one level alone, as a glob does
	shapes
)

// order is the way in which a program goes through a tree.
type order struct {
	shape          shape
	files, folders key
	// looseFiles and looseFolders mean that no key fits, so what lies behind may still be wanted.
	// The second implies the first.
	looseFiles, looseFolders bool
}

// fading is what a piece of evidence is still worth after each later one.
const fading = 0.9

// keyFaults counts, for each key, the recent steps that went against it.
type keyFaults struct {
	against [keys]float64
	steps   float64
}

// noneFits tells chance, by which half of the steps go against a key, from a few odd names.
func (f *keyFaults) noneFits() bool { return slices.Min(f.against[:]) > max(1.2, f.steps/5) }

// evidence is what a run's steps have shown of its order.
type evidence struct {
	files, folders keyFaults
	shapes         [shapes]float64
}

func least[T ~uint8](count T, faults func(T) float64) (best T) {
	for each := range count {
		if faults(each) < faults(best) {
			best = each
		}
	}
	return best
}

// keyFor weighs the evidence of files against that of folders.
func (e *evidence) keyFor(files, folders float64) key {
	return least(keys, func(k key) float64 { return files*e.files.against[k] + folders*e.folders.against[k] })
}

func (e *evidence) order() order {
	// Most programs sort both alike, so the one decides where the other has shown nothing.
	const hint = 0.01
	if e.folders.noneFits() {
		return order{shape: filesFirst, looseFiles: true, looseFolders: true}
	}
	o := order{shape: least(shapes, func(s shape) float64 { return e.shapes[s] }), files: e.keyFor(1, hint), folders: e.keyFor(hint, 1)}
	switch {
	case e.files.noneFits():
		o.files, o.looseFiles = asListed, true
		if o.shape == mixed {
			o.shape = filesFirst
		}
	case o.shape == mixed:
		o.files = e.keyFor(1, 1)
		o.folders = o.files
	}
	return o
}

// weigh takes the step from a run's last use to the next as evidence.
func (p *Predictor) weigh(r *run, next string) {
	e, fork := &r.evidence, commonFolder(r.last, next)
	from, to := towards(fork, r.last, r.walks), towards(fork, next, r.walks)
	if from.name == "" || to.name == "" {
		return
	}
	inode := p.opts.Folder(fork).Inode
	var against [shapes]float64
	switch {
	case from.dir != to.dir:
		if p.compare(e.keyFor(1, 1), inode, from, to) > 0 {
			against[mixed] = 1
		}
		if from.dir {
			against[filesFirst] = 1
		} else {
			against[foldersFirst] = 1
		}
	case !from.dir:
		p.weighKeys(&e.files, inode, from, to)
	case r.order.shape != byLevel || depth(next) <= depth(r.last): // a new level starts from the top
		p.weighKeys(&e.folders, inode, from, to)
	}
	if depth(next) < depth(r.last) {
		against[byLevel] = 1
	}
	if dir := r.folder(); from.dir && p.leftUnexplored(r, dir) {
		// It is weak evidence, since those may hold nothing that the program opens.
		for s := range byLevel {
			against[s] += 0.4
		}
	}
	if against != [shapes]float64{} {
		for s := range shapes {
			e.shapes[s] = fading*e.shapes[s] + against[s]
		}
	}
	r.order = e.order()
}

func (p *Predictor) weighKeys(f *keyFaults, folder uint64, from, to member) {
	f.steps = fading*f.steps + 1
	for k := range keys {
		if f.against[k] *= fading; p.compare(k, folder, from, to) > 0 {
			f.against[k]++
		}
	}
}

// leftUnexplored reports whether a folder has subfolders, none of which the run has been in.
func (p *Predictor) leftUnexplored(r *run, dir string) bool {
	return p.records.get(dir).usedBelow.Before(r.began) && hasFolders(p.opts.Folder(dir).Listing)
}

func hasFolders(listing *cache.Listing) bool {
	return listing != nil && slices.ContainsFunc(listing.Members, func(m cache.Member) bool { return m.Dir })
}

// commonFolder returns the longest path that both are within.
func commonFolder(a, b string) string {
	for !davpath.Within(b, a) {
		a, _ = davpath.Split(a)
	}
	return a
}

// towards returns the member of a folder that is, or leads to, a path within it.
func towards(folder, path string, isDir bool) member {
	name, _, deeper := strings.Cut(strings.TrimPrefix(path[len(folder):], "/"), "/")
	return member{name, deeper || isDir}
}

func depth(path string) int {
	if path == "" {
		return 0
	}
	return 1 + strings.Count(path, "/")
}
