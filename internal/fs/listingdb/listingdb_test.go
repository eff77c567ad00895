package listingdb

import (
	"bytes"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/davfs/davfs/cache"
	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/test/testenv"
)

type rig struct {
	*DB
	t    *testing.T
	used atomic.Int64
}

func newRig(t *testing.T, limit int64) *rig {
	t.Helper()
	r := &rig{t: t}
	r.DB = Open(Options{
		File: filepath.Join(t.TempDir(), "cache", "db"), Identity: "me", Limit: limit, OnUse: r.used.Store,
		Logger: slog.New(slog.NewTextHandler(t.Output(), nil)),
	})
	t.Cleanup(func() { r.Close() })
	return r
}

func (r *rig) reopen(meanwhile func(*Options)) {
	opts := r.opts
	r.Close()
	meanwhile(&opts)
	r.DB = Open(opts)
}

// put takes a name that ends in a slash for a folder.
func (r *rig) put(folder, names string) {
	var members []davclient.Resource
	for name := range strings.FieldsSeq(names) {
		name, dir := strings.CutSuffix(name, "/")
		members = append(members, davclient.Resource{Name: name, Dir: dir})
	}
	r.Put(folder, cache.NewListing(time.Now(), members))
}

// ls ends in "?" if there may be more names.
func (r *rig) ls(folder string) string {
	members, whole := r.Get(folder)
	var names []string
	for _, m := range members {
		names = append(names, m.Name)
	}
	if slices.Sort(names); !whole {
		names = append(names, "?")
	}
	return strings.Join(names, " ")
}

func (r *rig) want(folder, names string) {
	r.t.Helper()
	if got := r.ls(folder); got != names {
		r.t.Fatalf("%q has %q, want %q", folder, got, names)
	}
}

func (r *rig) bytes() []byte {
	r.t.Helper()
	check(r.t, r.Flush())
	data, err := os.ReadFile(r.opts.File)
	check(r.t, err)
	return data
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestEveryFieldOutlastsTheMountInAPrivateFile(t *testing.T) {
	r := newRig(t, 1<<20)
	members := []davclient.Resource{{Name: "\xff", ModTime: time.Unix(1700000000, 5).UTC(), Size: 1 << 40, ETag: "e", ID: "i", Meta: "m"}}
	for field := range reflect.TypeFor[davclient.Resource]().Fields() {
		if field.IsExported() && field.Type.Kind() == reflect.Bool {
			res := davclient.Resource{Name: field.Name}
			reflect.ValueOf(&res).Elem().FieldByIndex(field.Index).SetBool(true)
			members = append(members, res)
		}
	}
	r.Put("a/\xfe", cache.NewListing(time.Now(), members))
	r.reopen(func(*Options) {})
	got, _ := r.Get("a/\xfe")
	for _, want := range members {
		if !slices.Contains(got, want) {
			t.Errorf("%+v is not among %+v", want, got)
		}
	}
	for _, name := range []string{r.opts.File, filepath.Dir(r.opts.File)} {
		info, err := os.Stat(name)
		if check(t, err); info.Mode().Perm()&0o077 != 0 {
			t.Errorf("%s has mode %v", name, info.Mode())
		}
	}
}

func TestListingsFollowChanges(t *testing.T) {
	r := newRig(t, 1<<20)
	r.put("", "a/ ab/")
	r.put("a", "x y sub/")
	r.put("a/sub", "deep")
	r.put("ab", "other")
	r.put("c/old", "replaced")
	r.Set("a", "x", nil)
	r.Set("a", "z", &davclient.Resource{Name: "z"})
	r.Set("unlisted", "one", &davclient.Resource{Name: "one"})
	r.Move("a", "c")
	r.want("a", "?")
	r.want("ab", "other")
	r.want("c", "sub y z")
	r.want("c/sub", "deep")
	r.want("c/old", "?")
	r.want("unlisted", "one ?")
	r.put("c", "x")
	r.want("c", "x")
	r.want("c/sub", "?")
	r.Remove("")
	if r.want("ab", "?"); r.used.Load() != 0 {
		t.Errorf("%d bytes count as used by nothing", r.used.Load())
	}
}

func TestUnchangedListingIsNotWrittenAgain(t *testing.T) {
	r := newRig(t, 1<<20)
	r.put("a", "x y")
	before := r.bytes()
	if r.put("a", "y x"); !bytes.Equal(r.bytes(), before) {
		t.Error("the file has changed")
	}
}

func TestOldestGoFirstButNotThoseKeptOrOnTheWayToOthers(t *testing.T) {
	const limit = 4000
	r := newRig(t, limit)
	long := strings.Repeat("n", 100)
	r.Keep([]string{"way/pinned"})
	r.put("way", "pinned/")
	r.put("way/pinned/sub", strings.Repeat(long, 100))
	r.Move("way", "moved")
	r.put("top", "sub/")
	for i := range 100 {
		r.put(fmt.Sprint("top/", i), long)
	}
	r.put("huge", strings.Repeat(long, 100))
	r.want("huge", "?")
	r.want("top/0", "?")
	r.want("top/99", long)
	r.want("top", "sub")
	r.want("moved", "pinned")
	r.want("moved/pinned/sub", strings.Repeat(long, 100))
	if used := r.used.Load(); used > limit || used < limit/2 {
		t.Errorf("%d bytes are used of %d", used, limit)
	}
	r.Keep(nil)
	r.want("moved/pinned/sub", "?")
}

func TestForeignOrDeletedFileStartsAfresh(t *testing.T) {
	r := newRig(t, 1<<20)
	r.put("", "secret")
	r.reopen(func(opts *Options) { opts.Identity = "someone else" })
	r.want("", "?")
	check(t, os.RemoveAll(filepath.Dir(r.opts.File)))
	r.put("", "later")
	r.reopen(func(*Options) {})
	r.want("", "later")
}

func TestDamagedFileGivesTheTruthOrNothing(t *testing.T) {
	r := newRig(t, 1<<20)
	names := func(i int) string { return fmt.Sprintf("%0200d", i) }
	for i := range 40 {
		r.put(fmt.Sprint(i), names(i))
	}
	good, page := bytes.TrimRight(r.bytes(), "\x00"), os.Getpagesize()
	damages := [][]byte{nil, good[:100], good[:2*page], good[:4*page], bytes.ReplaceAll(good, []byte("0007"), []byte("0008"))}
	for off := 0; off < len(good); off += page {
		damaged := bytes.Clone(good)
		_, _ = rand.NewChaCha8([32]byte{}).Read(damaged[off:min(off+page, len(good))])
		damages = append(damages, damaged)
	}
	for _, damaged := range damages {
		r.reopen(func(opts *Options) { check(t, os.WriteFile(opts.File, damaged, 0o600)) })
		for i := range 40 {
			if got := r.ls(fmt.Sprint(i)); got != names(i) && got != "?" {
				t.Fatalf("folder %d has %q", i, got)
			}
		}
		r.put("new", "works")
		r.want("new", "works")
	}
}

func TestFullDiskKeepsWhatIsStoredAndLaterTakesTheRest(t *testing.T) {
	r, disk := newRig(t, 1<<30), testenv.SmallDisk(t, 1<<20)
	r.reopen(func(opts *Options) { opts.File = disk + "/db" })
	r.put("before", "x")
	check(t, r.Flush())
	if err := os.WriteFile(disk+"/filler", make([]byte, 2<<20), 0o600); !diskFull(err) {
		t.Fatalf("filling the disk: %v", err)
	}
	long := strings.Repeat("n", 100_000)
	r.put("during", long)
	if err := r.Flush(); !diskFull(err) {
		t.Fatalf("the flush gave %v", err)
	}
	r.want("before", "x")
	check(t, os.Remove(disk+"/filler"))
	r.want("during", long)
	if !r.Shed() {
		t.Error("the listings do not make way")
	}
}

func TestFileShrinksToALowerLimit(t *testing.T) {
	r := newRig(t, 1<<30)
	r.put("large", strings.Repeat("n", 2*fileSlack))
	r.reopen(func(opts *Options) { opts.Limit = 1000 })
	r.put("small", "x")
	if r.want("small", "x"); len(r.bytes()) > fileSlack {
		t.Errorf("the file has %d bytes", len(r.bytes()))
	}
}
