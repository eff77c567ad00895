package listingdb

import "github.com/davfs/davfs/internal/base/davpath"

// keptSet is the folders that are exempt from the limit. It is never changed, only replaced.
type keptSet struct {
	// above are the folders that lead to a root.
	roots, above map[string]bool
}

func newKeptSet(paths []string) *keptSet {
	k := &keptSet{roots: map[string]bool{}, above: map[string]bool{}}
	for _, path := range paths {
		k.roots[path] = true
		for folder := range davpath.Ancestors(path) {
			k.above[folder] = true
		}
	}
	return k
}

func (k *keptSet) has(folder string) bool {
	if len(k.roots) == 0 {
		return false
	}
	for parent := range davpath.Ancestors(folder) {
		if k.roots[parent] {
			return true
		}
	}
	return k.roots[folder] || k.above[folder]
}

func (k *keptSet) moved(from, to string) *keptSet {
	if !k.roots[from] && !k.above[from] {
		return k
	}
	var paths []string
	for path := range k.roots {
		if davpath.Within(path, from) {
			path = davpath.Moved(path, from, to)
		}
		paths = append(paths, path)
	}
	return newKeptSet(paths)
}
