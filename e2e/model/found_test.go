package model_test

import "testing"

// TestFoundByRandomRuns holds the shortest form of each failure that a random run has found.
func TestFoundByRandomRuns(t *testing.T) {
	inBothModes(t, func(t *testing.T, w *world) {
		for name, steps := range map[string][]step{
			"a copy on the server keeps the target's attributes": {
				open(0, "c", "rwc"), setxattr("c", "user.k", 20, 0), copyFile("a", "c"),
			},
			"ftruncate to the same size moves the time": {
				open(0, "b/a", "w"), utimes("b/a", 1e18), ftruncate(0, 10), fstat(0),
			},
			"a save is replaced after its folder has moved": {
				writeFile("b/b/c", 1), rename("b/b", "b/c"), rename("b/a", "b/c/c"),
			},
			"a truncation is replaced after its folder has moved back": {
				copyFile("a", "b/b/a"), rename("b/b", "b/c"), open(0, "b/c/c", "rwt"), closeFile(0), rename("b/c", "b/b"), rename("b/b/a", "b/b/c"),
			},
		} {
			t.Run(name, func(t *testing.T) {
				r := w.begin(t, seedTree()...)
				defer r.end()
				for _, s := range steps {
					r.apply(t, s)
				}
				r.finish(t)
			})
		}
	})
}
