package prefetch

import (
	"cmp"
	"maps"
	"path"
	"strings"

	"github.com/davfs/davfs/internal/base/davpath"
)

const (
	// A kind of file is worth guessing if one in openWorth+1 is opened.
	openWorth = 3
	// The bounds of a score keep a change of taste quick to show.
	minScore, maxScore = -6, 12
	unwantedBelow      = -3
	maxKinds           = 64
)

// taste is which kinds of file a run opens, by the endings of their names, and which folders it enters.
type taste struct {
	kinds map[string]int
	// others is the score of all the kinds that it has not opened yet.
	others int
	// hidden is the first folder with a leading dot that it has been in, and moreHidden means that there was another.
	hidden     string
	moreHidden bool
}

func (t *taste) clone() taste {
	clone := *t
	clone.kinds = maps.Clone(t.kinds)
	return clone
}

// enters reports whether the run is likely to go into a folder. Many programs leave out hidden
// ones, but for one of their own, and .git alone can have hundreds of folders in it.
func (t *taste) enters(dir string) bool { return t.moreHidden || !isHidden(dir) }

func isHidden(dir string) bool { return strings.HasPrefix(path.Base(dir), ".") }

// entered is told of the folder that a run is in.
func (t *taste) entered(dir, scope string) {
	for ; len(dir) > len(scope); dir, _ = davpath.Split(dir) {
		if isHidden(dir) {
			t.hidden = cmp.Or(t.hidden, dir)
			t.moreHidden = t.moreHidden || dir != t.hidden
		}
	}
}

func (t *taste) score(name string) (score int, known bool) {
	if score, known = t.kinds[path.Ext(name)]; known {
		return score, true
	}
	return t.others, false
}

func (t *taste) wants(name string) bool {
	score, _ := t.score(name)
	return score >= unwantedBelow
}

// opened counts a file in favour of its kind, and reports whether that was not wanted so far.
// late means that the file has been counted as passed.
func (t *taste) opened(name string, late bool) (news bool) {
	score, known := t.score(name)
	news = score < unwantedBelow
	if late {
		score++
	}
	score = min(maxScore, score+openWorth)
	if !known {
		t.others = min(0, score)
	}
	if t.kinds == nil {
		t.kinds = map[string]int{}
	}
	if known || len(t.kinds) < maxKinds {
		t.kinds[path.Ext(name)] = score
	}
	return news
}

// passed counts a file against its kind, and reports whether that has just ceased to be wanted.
func (t *taste) passed(name string) (news bool) {
	score, known := t.score(name)
	if known {
		t.kinds[path.Ext(name)] = max(minScore, score-1)
	} else {
		t.others = max(minScore, score-1)
	}
	return score == unwantedBelow
}
