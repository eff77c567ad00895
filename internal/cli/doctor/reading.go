package doctor

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/termtext"
)

const (
	slowRoundTrip = 100 * time.Millisecond
	// requestsPerSave are LOCK, PUT and the check of what was stored.
	requestsPerSave = 3
	tryWriting      = "--write finds out, in a scratch folder"
)

func (e *Exam) checkRoundTrip(ctx context.Context) {
	times := make([]time.Duration, 3)
	for i := range times {
		start := time.Now()
		if _, err := e.conn.Client.Stat(ctx, ""); err != nil {
			e.say("round-trip", Failed, err.Error(), "the server answered once and then failed")
			return
		}
		times[i] = time.Since(start)
	}
	slices.Sort(times)
	median := times[1]
	found := fmt.Sprintf("%.1f ms", median.Seconds()*1000)
	meaning := fmt.Sprintf("saving a small file takes at least %s", (requestsPerSave * median).Round(100*time.Microsecond))
	if median > slowRoundTrip {
		e.say("round-trip", Limited, found, meaning+"; for many small files, use davfs batch or -o writeback")
	} else {
		e.say("round-trip", OK, found, meaning)
	}
}

func (e *Exam) checkQuota(ctx context.Context) {
	switch q, err := e.conn.Client.Quota(ctx, ""); {
	case err != nil && !errors.Is(err, davclient.ErrUnsupported):
		e.say("quota", Limited, err.Error(), "df shows a placeholder")
	case err != nil || q.Available < 0:
		e.say("quota", Limited, "no limit reported", "df shows a placeholder; a full server shows only when a save fails")
	case q.Available == 0:
		e.say("quota", Limited, termtext.Bytes(q.Used)+" used, nothing available", "saves fail until you free some space")
	default:
		e.say("quota", OK, termtext.Bytes(q.Used)+" used, "+termtext.Bytes(q.Available)+" available", "df shows these figures")
	}
}

func (e *Exam) checkJMAP(ctx context.Context) {
	if e.conn.JMAP == nil {
		return
	}
	const fallback = "df uses the WebDAV figures"
	switch quotas, err := e.conn.JMAP.Quotas(ctx, 0); {
	case err != nil:
		e.say("jmap", Limited, err.Error(), fallback)
	case len(quotas) == 0:
		e.say("jmap", Limited, "no quota covers files", fallback)
	default:
		e.say("jmap", OK, termtext.Count(len(quotas), "quota")+" on files", "the tightest bounds df")
	}
}

// checkByReading says what can be known without changing anything.
func (e *Exam) checkByReading(ctx context.Context) {
	_, members, err := e.conn.Client.List(ctx, "")
	sample := slices.IndexFunc(members, func(r davclient.Resource) bool { return !r.Dir && r.Size > 1 })
	switch {
	case err != nil:
		e.say("listing", Failed, err.Error(), "the mount cannot show this folder")
	case sample < 0:
		e.say("ranges", Untested, "no file here to try it on", tryWriting)
	default:
		e.checkRanges(ctx, members[sample].Name)
	}
	can := e.conn.Client.Capabilities()
	if can.Locks {
		e.say("locks", Untested, "advertised", "some servers grant locks and enforce nothing; "+tryWriting)
	} else {
		e.say("locks", Limited, "not offered", withoutLocks)
	}
	e.describeSafeguards(tryWriting)
}

func (e *Exam) checkRanges(ctx context.Context, file string) {
	u := e.onServer(e.Config.URL.Path, file)
	switch status, body, err := e.get(ctx, u, http.Header{"Range": {"bytes=1-1"}}); {
	case err != nil:
		e.say("ranges", Untested, err.Error(), "the file "+file+" could not be read")
	case status == http.StatusPartialContent && len(body) == 1:
		e.say("ranges", OK, "honoured", "a program that reads part of a file downloads only that part, and broken downloads resume")
	case status == http.StatusOK || status == http.StatusPartialContent:
		e.say("ranges", Limited, "ignored", "reading any part of a file downloads it from the start")
	default:
		e.say("ranges", Untested, fmt.Sprintf("GET gave %d %s", status, http.StatusText(status)), "the file "+file+" could not be read")
	}
}

// describeExtras comes last, when the client has learned all that it will.
func (e *Exam) describeExtras() {
	can := e.conn.Client.Capabilities()
	switch {
	case can.PatchesInPlace && e.Write:
		e.say("partial-updates", OK, "offered", "changing part of a large file sends only that part")
	case can.PartialUpdates:
		e.say("partial-updates", Untested, "advertised", "if it works, changing part of a large file sends only that part")
	default:
		e.say("partial-updates", Limited, "not offered", "a changed file is sent whole")
	}
	if can.HidesDotfiles {
		e.say("listing", Limited, "names that start with a dot are left out", "davfs shows those that it has made or opened; it cannot know of others, and removing their folder removes them too")
	} else if e.claims().on(listsDotNames) != davclient.Proved {
		e.say("hidden-names", Untested, "no name that starts with a dot was seen", "if the server hides them, removing a folder that looks empty removes them too; --write tries it")
	}
}
