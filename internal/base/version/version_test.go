package version

import (
	"testing"
	"time"
)

var noon = time.Unix(1_700_000_000, 0)

func ambiguous(v Version) Version { v.Ambiguous = true; return v }
func mislisted(v Version) Version { v.Mislisted = true; return v }

func TestCompare(t *testing.T) {
	tagged, dated := New("a", noon, 5), New("", noon, 5)
	for name, c := range map[string]struct {
		a, b Version
		want Likeness
	}{
		"one tag, another date":         {tagged, New("a", noon.Add(time.Hour), 5), Same},
		"another tag":                   {tagged, New("b", noon, 5), Different},
		"one date":                      {dated, New("", noon.Add(time.Millisecond), 5), Same},
		"another date":                  {dated, New("", noon.Add(time.Second), 5), Different},
		"one date, another length":      {dated, New("", noon, 6), Different},
		"ambiguous":                     {tagged, ambiguous(tagged), Unknown},
		"one tag, another length":       {tagged, New("a", noon, 6), Relisted},
		"grown within its second":       {ambiguous(tagged), New("a", noon, 6), Different},
		"measured within its second":    {ambiguous(tagged), mislisted(New("a", noon, 6)), Relisted},
		"a private copy and its origin": {FromKey(tagged.Private(1, 2, 3, 4).Key(), 5), tagged, Unknown},
	} {
		if got, back := c.a.Compare(c.b), c.b.Compare(c.a); got != c.want || back != c.want {
			t.Errorf("%s: got %v and %v, want %v", name, got, back, c.want)
		}
	}
}

// Pinned content is stored under these keys.
func TestKeysAreTheReleasedOnes(t *testing.T) {
	for key, v := range map[string]Version{
		"a~b":                   New("a~b", noon, 5),
		"@1700000000/5":         New("", noon, 5),
		"@1700000000/5~1.2.3.4": ambiguous(New("", noon, 5)).Private(1, 2, 3, 4),
	} {
		etag, modified := FromKey(key, 5).Origin()
		if v.Key() != key || FromKey(key, 5) != v || !New(etag, modified, 5).Compare(v).Alike() {
			t.Errorf("%q: got the key %q, and back %+v", key, v.Key(), FromKey(key, 5))
		}
	}
}
