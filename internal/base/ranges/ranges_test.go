package ranges

import (
	"slices"
	"testing"

	"pgregory.net/rapid"
)

func TestSetAgreesWithABitmap(t *testing.T) {
	const size = 40
	draw := func(t *rapid.T) Range {
		return Range{rapid.Int64Range(0, size).Draw(t, "start"), rapid.Int64Range(0, size).Draw(t, "end")}
	}
	runs := func(bits [size]bool, within Range, value bool) (set Set) {
		for i := within.Start; i < within.End; i++ {
			if last := len(set) - 1; bits[i] == value && last >= 0 && set[last].End == i {
				set[last].End++
			} else if bits[i] == value {
				set = append(set, Range{i, i + 1})
			}
		}
		return set
	}
	rapid.Check(t, func(t *rapid.T) {
		var set Set
		var bits [size]bool
		for range 20 {
			r, add := draw(t), rapid.Bool().Draw(t, "add")
			if add {
				set.Add(r)
			} else {
				set.Remove(r)
			}
			for i := r.Start; i < r.End; i++ {
				bits[i] = add
			}
			if want := runs(bits, Range{0, size}, true); !slices.Equal(set, want) || !set.Valid(size) {
				t.Fatalf("the set is %v, want %v", set, want)
			}
			probe := draw(t)
			if got, want := set.Within(probe), runs(bits, probe, true); !slices.Equal(got, want) {
				t.Fatalf("%v within %v is %v, want %v", set, probe, got, want)
			}
			if got, want := set.Gaps(probe), runs(bits, probe, false); !slices.Equal(got, want) {
				t.Fatalf("the gaps of %v in %v are %v, want %v", set, probe, got, want)
			}
		}
	})
}
