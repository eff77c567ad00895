package davclient_test

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/test/testserver/quirks"
)

func TestEachQuirkIsHidden(t *testing.T) {
	t.Parallel()
	for _, quirk := range slices.Concat(quirks.Each(), quirks.Combined()) {
		t.Run(quirk.Name, func(t *testing.T) {
			t.Parallel()
			p := connect(t, quirk.Start(t), davclient.Options{})
			content := noise(10_000)
			p.srv.Put(t, "földer/100% é 日本", content)
			p.srv.Mkdir(t, "földer/sub")
			equal(t, "listing", p.names("földer"), "100% é 日本 sub/")
			equal(t, "empty listing", p.names("földer/sub"), "")
			equal(t, "root listing", p.names(""), "földer/")
			readsAndChangesWork(t, p, "földer/100% é 日本", content)
		})
	}
}

func readsAndChangesWork(t *testing.T, p peer, path, content string) {
	ctx := t.Context()
	// As the journal does, sit out what passes.
	patiently := func(attempt func() error) error {
		err := p.Retry(ctx, attempt)
		if errors.Is(err, davclient.ErrLocked) {
			err = attempt()
		}
		return err
	}
	_, members, err := p.List(ctx, "földer")
	check(t, err)
	version := members[0]
	equal(t, "size", version.Size, int64(len(content)))
	equal(t, "version", p.stat(path).Version(), version.Version())
	if !version.ModTime.IsZero() && time.Since(version.ModTime).Abs() > 30*time.Minute {
		t.Fatalf("a new file is dated %v", version.ModTime)
	}
	for _, span := range [][2]int64{{0, 10_000}, {5, 1}, {100, 2000}, {9999, 1}} {
		part, err := p.get(path, version, span[0], span[1])
		check(t, err)
		equal(t, fmt.Sprint("range ", span), part, content[span[0]:span[0]+span[1]])
	}

	var locks []davclient.Lock
	err = patiently(func() error {
		lock, _, err := p.Lock(ctx, davclient.Lock{Path: path, Timeout: time.Minute}, false)
		if err == nil {
			locks = append(locks, lock)
		}
		return err
	})
	if p.srv.Traits.Locks || !errors.Is(err, davclient.ErrUnsupported) {
		check(t, err)
	}
	check(t, patiently(func() error { return p.Put(ctx, path, upload("second"), matching(version, locks...)) }))
	_, err = p.get(path, version, 0, 3)
	wantErr(t, err, davclient.ErrChanged)
	second := p.stat(path)
	for _, lock := range locks {
		_, err := p.Refresh(ctx, lock)
		check(t, err)
		check(t, p.Unlock(ctx, lock))
	}
	check(t, patiently(func() error {
		return p.Move(ctx, davclient.Transfer{From: path, To: "moved", Source: matching(second), Target: absent()})
	}))
	equal(t, "content", p.read("moved"), "second")
	check(t, patiently(func() error { return p.Delete(ctx, "moved", false, matching(second)) }))
}

func TestBrokenListingsGiveErrors(t *testing.T) {
	t.Parallel()
	for _, folder := range quirks.BrokenFolders() {
		t.Run(folder, func(t *testing.T) {
			t.Parallel()
			timeout := time.Minute
			if folder == "drip" {
				timeout = shortTimeout
			}
			p := behind(t, davclient.Options{Timeout: timeout}, quirks.Hostile)
			_, members, err := p.List(t.Context(), folder)
			if err == nil || davclient.IsTransient(err) || errors.Is(err, davclient.ErrUnreachable) != (folder == "drip") {
				t.Fatalf("got %d members and error %v", len(members), err)
			}
			t.Log(err)
			equal(t, "the root afterwards", p.names(""), "")
		})
	}
}

func TestStrayEntriesAreLeftOut(t *testing.T) {
	t.Parallel()
	p := behind(t, davclient.Options{}, quirks.Hostile)
	p.srv.Put(t, "mixed/good", "x")
	_, members, err := p.List(t.Context(), "mixed")
	check(t, err)
	if len(members) != 1 || members[0].Name != "good" || members[0].Size != 1 {
		t.Fatalf("got %+v", members)
	}
}

// The backend's hrefs lack the proxy's prefix, and one of its folders has that very name.
func TestPrefixStrippedByAProxy(t *testing.T) {
	t.Parallel()
	front := embedded(t).Behind(t, func(next http.Handler) http.Handler { return http.StripPrefix("/dav", next) })
	front.Put(t, "dav/inner", "x")
	front.Put(t, "outer", "x")
	p := connect(t, front.At(front.URL+"dav/"), davclient.Options{})
	equal(t, "root", p.names(""), "dav/ outer")
	equal(t, "folder", p.names("dav"), "inner")
}

func TestRefusedExpectIsDroppedForGood(t *testing.T) {
	t.Parallel()
	front, recorder := embedded(t).Behind(t, quirks.RefusesExpect).Record(t)
	p := connect(t, front, davclient.Options{})
	large := strings.Repeat("x", 16<<20)
	equal(t, "size", p.create("a", large).Size, 16<<20)
	equal(t, "size", p.create("b", large).Size, 16<<20)
	equal(t, "PUTs", len(recorder.Requests().Method(http.MethodPut)), 3)
}

func TestFileWithNoLengthAnywhereIsCounted(t *testing.T) {
	t.Parallel()
	i := slices.IndexFunc(quirks.Each(), func(q quirks.Quirk) bool { return q.Name == "NoLengths" })
	stream := func(w http.ResponseWriter, _ *http.Request) bool {
		_ = http.NewResponseController(w).Flush()
		_, _ = io.WriteString(w, "streamed")
		return true
	}
	p := connect(t, quirks.Each()[i].Start(t).Behind(t, func(next http.Handler) http.Handler {
		return intercept(http.MethodGet, stream)(intercept(http.MethodHead, stream)(next))
	}), davclient.Options{})
	p.srv.Put(t, "f", "streamed")
	equal(t, "content", p.read("f"), "streamed")
}

func TestChangeOfCaseDestroysNothing(t *testing.T) {
	t.Parallel()
	srv := embedded(t)
	p := connect(t, srv.Behind(t, quirks.CaseInsensitive(srv.DataDir)), davclient.Options{})
	p.create("readme", "kept")
	wantErr(t, p.Copy(t.Context(), davclient.Transfer{From: "readme", To: "README"}), davclient.ErrPrecondition)
	check(t, p.Move(t.Context(), davclient.Transfer{From: "readme", To: "README"}))
	equal(t, "listing", p.names(""), "README")
	equal(t, "content", p.read("README"), "kept")

	sensitive := connect(t, srv, davclient.Options{})
	sensitive.create("readme", "replaces")
	check(t, sensitive.Move(t.Context(), davclient.Transfer{From: "readme", To: "README"}))
	equal(t, "content", sensitive.read("README"), "replaces")
}

func TestServerCharset(t *testing.T) {
	t.Parallel()
	p := connect(t, embedded(t), davclient.Options{Charset: "ISO-8859-1"})
	p.create("café", "x")
	equal(t, "stored name", p.srv.Get(t, "caf\xe9"), "x")
	equal(t, "listing", p.names(""), "café")
	wantErr(t, p.CheckName("日本"), davclient.ErrBadName)
}

func TestCallersTextStaysData(t *testing.T) {
	t.Parallel()
	front, recorder := embedded(t).Record(t)
	p := connect(t, front, davclient.Options{})
	const name = "a\r\nX: y> (<t>) [\xff"
	const owner = "</D:owner><D:x/>&"
	p.create(name, "x")
	lock, _, err := p.Lock(t.Context(), davclient.Lock{Path: name, Owner: owner}, false)
	check(t, err)
	check(t, p.Put(t.Context(), name, upload("y"), matching(p.stat(name), lock)))
	equal(t, "listing", p.names(""), name)
	equal(t, "owner", p.srv.Embedded.Locks()[0].Owner, owner)

	recorder.Reset()
	for _, path := range []string{"..", "a/../b", "/a", "a//b", "a\x00"} {
		wantErr(t, p.Put(t.Context(), path, upload("x"), absent()), davclient.ErrBadName)
	}
	update := davclient.PropertyUpdate{Set: map[davclient.Property]string{{Name: "a><b"}: "x"}}
	wantErr(t, p.SetProperties(t.Context(), name, false, update, nil), davclient.ErrBadName)
	equal(t, "requests", len(recorder.Requests()), 0)
}
