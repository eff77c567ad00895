package audit

import (
	"maps"
	"slices"
	"strings"

	"github.com/davfs/davfs/internal/base/davpath"
)

// intent is what the program has asked for since the queue was last empty. A call counts even if it
// fails, since it may have been carried out all the same.
type intent struct {
	// named are the paths at and below which files may change.
	named []string
	// givenUp has, for each record, what each call that gave it up puts in its place.
	givenUp map[string][]string
	// queued is what may be on its way to each file.
	queued tree
	// owed records must end up on the server or be kept, unless they are given up.
	owed []string
	// ifEmpty are the folders that may go only if they are empty.
	ifEmpty []string
}

func newIntent() intent { return intent{givenUp: map[string][]string{}, queued: tree{}} }

func (i *intent) names(path string) bool {
	return slices.ContainsFunc(i.named, func(named string) bool { return davpath.Within(path, named) })
}

// accountsFor reports whether a record is in stored, or was given up for something that is accounted for.
func (i *intent) accountsFor(record, stored string) bool {
	if strings.Contains(stored, record) {
		return true
	}
	replacements := i.givenUp[record]
	delete(i.givenUp, record) // renames can go in a circle
	defer func() {
		if replacements != nil {
			i.givenUp[record] = replacements
		}
	}()
	return slices.ContainsFunc(replacements, func(replacement string) bool {
		return !slices.ContainsFunc(recordsIn(replacement), func(r string) bool { return !i.accountsFor(r, stored) })
	})
}

// contents returns all that the program may take to be at and below a path.
func (i *intent) contents(files tree, top string) tree {
	all := tree{}
	for _, source := range []tree{files, i.queued} {
		for path, content := range source {
			if davpath.Within(path, top) {
				all[path] += content
			}
		}
	}
	return all
}

func (i *intent) giveUp(path, content, replacement string) {
	i.named = append(i.named, path)
	for _, record := range recordsIn(content) {
		if !slices.Contains(i.givenUp[record], replacement) {
			i.givenUp[record] = append(i.givenUp[record], replacement)
		}
	}
}

func (i *intent) add(path, content string) {
	i.named = append(i.named, path)
	records := recordsIn(i.queued[path] + content)
	slices.Sort(records)
	i.queued[path] = strings.Join(slices.Compact(records), "")
}

func (i *intent) replace(files tree, path, content string) {
	i.giveUp(path, files[path]+i.queued[path], content)
	i.add(path, content)
}

func (i *intent) removeTree(files tree, top string) {
	i.giveUp(top, i.contents(files, top).String(), "")
}

func (i *intent) removeIfEmpty(folder string) { i.ifEmpty = append(i.ifEmpty, folder) }

func (i *intent) copy(files tree, from, to string) {
	i.giveUp(to, files[to]+i.queued[to], files[from])
	sources := i.contents(files, from)
	for _, path := range slices.Sorted(maps.Keys(sources)) {
		i.add(to+strings.TrimPrefix(path, from), sources[path])
	}
}

func (i *intent) rename(files tree, from, to string) {
	i.copy(files, from, to)
	i.named = append(i.named, from)
	i.removeIfEmpty(to)
}
