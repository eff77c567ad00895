package journal

import (
	"maps"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/davfs/davfs/internal/base/davpath"
)

// mustPrecede is the order, stated for every pair.
func mustPrecede(earlier, later *Entry) bool {
	for _, file := range []uint64{earlier.file, earlier.target.File} {
		if file != 0 && (file == later.file || file == later.target.File) {
			return true
		}
	}
	awaitedProps := later.op == Props && later.asked.Awaited
	for _, first := range earlier.paths() {
		for _, second := range later.paths() {
			first, second := strings.ToLower(first), strings.ToLower(second)
			above, below := davpath.Within(second, first) && earlier.structural(), davpath.Within(first, second) && !awaitedProps
			if first == second || above || below {
				return true
			}
		}
	}
	return false
}

func TestAnEntryIsBlockedJustWhileARelatedOneIsAheadOfIt(t *testing.T) {
	paths := rapid.SampledFrom([]string{"a", "A", "b", "a/a", "a/b", "b/a", "a/a/a"})
	rapid.Check(t, func(r *rapid.T) {
		h := openByHand(t, t.TempDir())
		var items []*item
		var begun []*Entry
		pick := func(r *rapid.T) *item {
			if len(items) == 0 || rapid.Bool().Draw(r, "new") {
				it := h.oldFile(paths.Draw(r, "path"))
				it.dir = rapid.Bool().Draw(r, "dir")
				items = append(items, it)
			}
			it := items[rapid.IntRange(0, len(items)-1).Draw(r, "item")]
			it.awaited = rapid.IntRange(0, 3).Draw(r, "awaited") == 0
			return it
		}
		ending := func(end func(*Entry)) func(*rapid.T) {
			return func(r *rapid.T) {
				for e := h.next(); e != nil; e = h.next() {
					begun = append(begun, e)
				}
				if begun = slices.DeleteFunc(begun, (*Entry).over); len(begun) == 0 {
					r.Skip()
				}
				end(begun[rapid.IntRange(0, len(begun)-1).Draw(r, "run")])
			}
		}
		r.Repeat(map[string]func(*rapid.T){
			"save": func(r *rapid.T) {
				it := pick(r)
				it.dir = false
				it.save("x")
			},
			"props":   func(r *rapid.T) { pick(r).props() },
			"mkdir":   func(r *rapid.T) { pick(r).mkdir() },
			"remove":  func(r *rapid.T) { pick(r).remove() },
			"move":    func(r *rapid.T) { pick(r).move(paths.Draw(r, "to")) },
			"replace": func(r *rapid.T) { pick(r).replace(pick(r)) },
			"succeed": ending(func(e *Entry) { h.succeed(e) }),
			"refuse":  ending(func(e *Entry) { h.finish(e, Result{Err: errRefused}) }),
			"away":    ending(h.goAway),
			"": func(r *rapid.T) {
				h.mu.Lock()
				defer h.mu.Unlock()
				queued := slices.DeleteFunc(slices.SortedFunc(maps.Values(h.entries), bySeq), (*Entry).over)
				for i, e := range queued {
					want := slices.ContainsFunc(queued[:i], func(earlier *Entry) bool { return mustPrecede(earlier, e) })
					if got := e.phase == blocked; got != want {
						r.Fatalf("%s %q: blocked is %v", e.op, e.paths(), got)
					}
					if e.urgent && e.behind != nil && !e.behind.urgent {
						r.Fatalf("%s %q is urgent, but not what it waits for", e.op, e.paths())
					}
				}
				if len(queued) != h.backlog.Changes {
					r.Fatalf("%d are queued, but %d counted", len(queued), h.backlog.Changes)
				}
			},
		})
	})
}

func TestEveryRunBuildsOnTheLatestVersionWhateverFailsOrCrashes(t *testing.T) {
	rapid.Check(t, func(r *rapid.T) {
		h := openByHand(t, t.TempDir())
		f := h.oldFile("f")
		latest := f.ref.Version
		ending := func(end func(*Entry)) func(*rapid.T) {
			return func(r *rapid.T) {
				e := h.next()
				if e == nil {
					r.Skip()
				}
				// A save behind a refused rename builds on what that was to replace instead.
				if base, _ := e.subject(e.file); base.File == e.file && base.Version.ETag != latest.ETag {
					r.Fatalf("%s builds on %q, not %q", e.op, base.Version.ETag, latest.ETag)
				}
				end(e)
			}
		}
		r.Repeat(map[string]func(*rapid.T){
			"save":    func(*rapid.T) { f.save("x") },
			"props":   func(*rapid.T) { f.props() },
			"move":    func(r *rapid.T) { f.move(rapid.SampledFrom([]string{"f", "g"}).Draw(r, "to")) },
			"awaited": func(*rapid.T) { f.awaited = !f.awaited },
			"succeed": ending(func(e *Entry) { latest = h.succeed(e); f.ref.Version = latest }),
			"refuse":  ending(func(e *Entry) { h.finish(e, Result{Err: errRefused}) }),
			"crash": func(*rapid.T) {
				h.restart()
				f.ref.File, f.blob = h.NewFile(), nil
				for _, restored := range h.Restored() {
					f.ref.File = restored.File
				}
			},
		})
	})
}
