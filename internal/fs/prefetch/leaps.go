package prefetch

import (
	"math/bits"

	"github.com/davfs/davfs/internal/base/davpath"
)

// leaps tells whether files are being opened all over a tree, as from a shuffled list. It looks at
// all opens together, since such a program's are split among many runs at first.
type leaps struct {
	folder string
	// latest has a bit for each of the last opens, set if that was in another branch than the one before.
	latest   uint16
	shuffled bool
}

func (l *leaps) opened(path string) {
	folder, _ := davpath.Split(path)
	if l.latest <<= 1; !davpath.Within(folder, l.folder) && !davpath.Within(l.folder, folder) {
		l.latest |= 1
	}
	const nearlyAll, half = 12, 8
	count := bits.OnesCount16(l.latest)
	l.folder, l.shuffled = folder, count >= nearlyAll || l.shuffled && count > half
}
