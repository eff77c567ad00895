package davclient_test

import (
	"net/http"
	"os"
	"testing"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/test/testserver/quirks"
)

func TestVolatileTagsAreHidden(t *testing.T) {
	t.Parallel()
	p := behind(t, davclient.Options{}, quirks.VolatileETags)
	version := p.create("f", "content")
	for range 5 {
		check(t, p.Unlock(t.Context(), p.lock("f")))
	}
	update := davclient.PropertyUpdate{Set: map[davclient.Property]string{davclient.MetaProperty(): "m"}}
	check(t, p.SetProperties(t.Context(), "f", false, update, nil))
	equal(t, "VolatileETags", p.Capabilities().VolatileETags, true)

	check(t, p.Move(t.Context(), davclient.Transfer{From: "f", To: "g", Source: matching(version), Target: absent()}))
	_, members, err := p.List(t.Context(), "")
	check(t, err)
	equal(t, "listed tag", members[0].ETag, version.ETag)
	content, err := p.get("g", version, 0, 7)
	check(t, err)
	equal(t, "content", content, "content")
	check(t, p.Put(t.Context(), "g", upload("changed"), matching(version)))
	wantErr(t, p.Put(t.Context(), "g", upload("x"), matching(version)), davclient.ErrPrecondition)
}

func TestWriteOfSameSizeAndSecondIsNotTakenForAVolatileTag(t *testing.T) {
	t.Parallel()
	srv := embedded(t)
	p := connect(t, srv.Behind(t, func(next http.Handler) http.Handler {
		return intercept("LOCK", func(http.ResponseWriter, *http.Request) bool {
			before, err := os.Stat(srv.Local("f"))
			if err == nil {
				srv.Put(t, "f", "2")
				err = os.Chtimes(srv.Local("f"), time.Time{}, before.ModTime().Truncate(time.Second))
			}
			if err != nil {
				t.Error(err)
			}
			return false
		})(quirks.VolatileETags(next))
	}), davclient.Options{})
	version := p.create("f", "1")
	lock := p.lock("f")
	equal(t, "date", p.stat("f").ModTime, version.ModTime)
	wantErr(t, p.Put(t.Context(), "f", upload("3"), matching(version, lock)), davclient.ErrPrecondition)
}

func TestStableTagsAreLookedAtOnce(t *testing.T) {
	t.Parallel()
	front, recorder := embedded(t).Record(t)
	p := connect(t, front, davclient.Options{})
	p.create("f", "x")
	check(t, p.Unlock(t.Context(), p.lock("f")))
	check(t, p.Unlock(t.Context(), p.lock("free")))
	recorder.Reset()
	check(t, p.Unlock(t.Context(), p.lock("f")))
	equal(t, "requests", len(recorder.Requests()), 2)
}
