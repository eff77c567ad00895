package meta

import (
	"reflect"
	"testing"
	"time"

	"github.com/davfs/davfs/davclient"
)

// version1 is on users' servers. It must always read as it does here, and is never edited.
const version1 = "v=1&etag=abc&for=1700000000-4&link=..%2F%FF&mode=600&mtime=1600000000.000000005&xattr=a+b&xattr=c"

func resource(value string) davclient.Resource {
	return davclient.Resource{ETag: "abc", Size: 4, ModTime: time.Unix(1700000000, 0), Meta: value}
}

func TestVersion1ReadsAndWritesTheSame(t *testing.T) {
	want := Meta{HasMode: true, Mode: 0o600, ModTime: time.Unix(1600000000, 5), Link: "../\xff", Xattrs: []string{"a b", "c"}}
	if got := Of(resource(version1)); !reflect.DeepEqual(got, want) {
		t.Errorf("read %+v, want %+v", got, want)
	}
	if got := want.Encode(resource(""), true); got != version1 {
		t.Errorf("wrote %q, want %q", got, version1)
	}
}

func TestTimeAndLinkStopApplyingWhenTheContentChanges(t *testing.T) {
	sameSecond := resource(version1)
	sameSecond.ETag = "other"
	if got := Of(sameSecond); !got.ModTime.IsZero() || got.Mode != 0o600 {
		t.Errorf("with another tag: %+v", got)
	}
	grown := resource(version1)
	grown.Size++
	if got := Of(grown); !got.ModTime.IsZero() || got.Link != "" {
		t.Errorf("with another size: %+v", got)
	}
}

func TestSetuidFromTheServerIsDropped(t *testing.T) {
	if got := Of(resource("v=1&mode=6755")).Mode; got != 0o755 {
		t.Errorf("the mode is %o", got)
	}
}

func TestALaterVersionIsNotMisread(t *testing.T) {
	later := resource("v=2&mode=600")
	if got := Of(later); got.HasMode || !Newer(later) || Newer(resource(version1)) {
		t.Errorf("read %+v, newer %v", got, Newer(later))
	}
}

func FuzzProperty(f *testing.F) {
	f.Add(version1)
	f.Add("v=1&mtime=-5.999999999&for=1700000000-4")
	f.Fuzz(func(t *testing.T, value string) {
		first := Of(resource(value))
		if second := Of(resource(first.Encode(resource(""), true))); !reflect.DeepEqual(first, second) {
			t.Errorf("%+v was written and read back as %+v", first, second)
		}
	})
}
