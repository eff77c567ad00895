package davclient_test

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/test/testserver"
)

func TestOnRealServers(t *testing.T) {
	t.Parallel()
	for _, kind := range append(testserver.Kinds(), testserver.Cyrus) {
		t.Run(string(kind), func(t *testing.T) {
			t.Parallel()
			srv := testserver.Start(t, kind, testserver.Options{})
			equal(t, "empty root", connect(t, srv, davclient.Options{}).names(""), "")
			for name, run := range map[string]func(*testing.T, peer){
				"Capabilities": capabilitiesAreRight,
				"Files":        filesAreStoredAndRead,
				"Names":        namesArriveAsGiven,
				"Folders":      foldersAreMadeMovedAndRemoved,
				"Missing":      missingNamesAreNotFound,
				"Conditions":   conditionsProtectOtherVersions,
				"Locks":        locksAdmitOnlyTheirHolder,
				"LockedMoves":  lockedFilesMove,
				"DeepLock":     deepLockCoversMembers,
				"Properties":   propertiesAreKeptOrRefused,
				"Patch":        patchChangesOnlyItsRange,
			} {
				t.Run(name, func(t *testing.T) { run(t, connect(t, srv, davclient.Options{Timeout: 20 * time.Second})) })
			}
		})
	}
}

func (p peer) is(kinds ...testserver.Kind) bool { return slices.Contains(kinds, p.srv.Kind) }

func capabilitiesAreRight(t *testing.T, p peer) {
	caps := p.Capabilities()
	equal(t, "Locks", caps.Locks, p.srv.Traits.Locks)
	equal(t, "HidesDotfiles", caps.HidesDotfiles, p.srv.Traits.HidesDotfiles)
	equal(t, "anything is taken on trust", caps.Preconditions || caps.ReplacesWhole || caps.MoveKeepsVersion, false)
	equal(t, "PartialUpdates", caps.PartialUpdates, p.is(testserver.Apache, testserver.Sabre))
	equal(t, "Executable", caps.Executable, p.is(testserver.Apache))
	quota, err := p.Quota(t.Context(), "")
	check(t, err)
	equal(t, "a quota is reported", quota.Available > 0, p.is(testserver.Sabre, testserver.Cyrus))
}

func filesAreStoredAndRead(t *testing.T, p peer) {
	content := noise(1 << 20)
	version := p.create("data", content)
	equal(t, "size", version.Size, 1<<20)
	equal(t, "content", p.read("data"), content)
	part, err := p.get("data", version, 1000, 5000)
	check(t, err)
	equal(t, "range", part, content[1000:6000])

	check(t, p.Put(t.Context(), "data", upload("new"), matching(version)))
	_, err = p.get("data", version, 0, 2)
	wantErr(t, err, davclient.ErrChanged)
	_, err = p.get("data", version, 1000, 2)
	wantErr(t, err, davclient.ErrChanged)

	err = p.Put(t.Context(), "data", upload(""), matching(p.stat("data")))
	last := p.stat("data")
	if p.is(testserver.Cyrus) { // which would crash
		wantErr(t, err, davclient.ErrUnsupported)
	} else {
		check(t, err)
		equal(t, "size", last.Size, 0)
	}
	equal(t, "Placeholder", last.Placeholder, false)
	check(t, p.Delete(t.Context(), "data", false, matching(last)))
	_, err = p.get("data", version, 0, 2)
	wantErr(t, err, davclient.ErrNotFound)
}

func namesArriveAsGiven(t *testing.T, p peer) {
	check(t, p.Mkcol(t.Context(), "na mes", nil))
	names := []string{"100%25", "a#b", "a&b<c>", "a+b", "a:b", "a;b", "a?b", `a\b`, "é", "e\u0301", "日本"}
	names = slices.DeleteFunc(names, func(name string) bool { return p.CheckName(name) != nil })
	for _, name := range names {
		p.create("na mes/first", name)
		check(t, p.Move(t.Context(), davclient.Transfer{From: "na mes/first", To: "na mes/" + name, Target: absent()}))
		equal(t, "content", p.read("na mes/"+name), name)
	}
	slices.Sort(names)
	equal(t, "listing", p.names("na mes"), strings.Join(names, " "))
}

func foldersAreMadeMovedAndRemoved(t *testing.T, p peer) {
	ctx := t.Context()
	check(t, p.Mkcol(ctx, "tree", nil))
	check(t, p.Mkcol(ctx, "tree/a", nil))
	p.create("tree/a/f", "x")
	if !p.is(testserver.Rclone) { // which answers 201
		wantErr(t, p.Mkcol(ctx, "tree/a", nil), davclient.ErrExists)
	}
	if !p.is(testserver.Rclone, testserver.Cyrus) { // which lets a folder share a file's name
		wantErr(t, p.Mkcol(ctx, "tree/a/f", nil), davclient.ErrExists)
	}
	equal(t, "Dir", p.stat("tree/a").Dir, true)
	check(t, p.Move(ctx, davclient.Transfer{From: "tree/a", To: "tree/b", Dir: true, Target: absent()}))
	equal(t, "listing", p.names("tree"), "b/")
	equal(t, "content", p.read("tree/b/f"), "x")
	if !p.is(testserver.GoWebDAV, testserver.Cyrus) { // which cannot copy a folder
		check(t, p.Copy(ctx, davclient.Transfer{From: "tree/b", To: "tree/c", Dir: true, Target: absent()}))
		equal(t, "content", p.read("tree/c/f"), "x")
	}
	if p.is(testserver.Cyrus) { // which cannot delete a folder that has folders
		check(t, p.Delete(ctx, "tree/b", true, davclient.Condition{}))
	}
	check(t, p.Delete(ctx, "tree", true, davclient.Condition{}))
	_, _, err := p.List(ctx, "tree")
	wantErr(t, err, davclient.ErrNotFound)
}

func missingNamesAreNotFound(t *testing.T, p peer) {
	ctx := t.Context()
	p.create("plain", "x")
	for _, path := range []string{"nothing", "nothing/below"} {
		_, err := p.Stat(ctx, path)
		wantErr(t, err, davclient.ErrNotFound)
	}
	wantErr(t, p.Put(ctx, "nothing/below", upload("x"), absent()), davclient.ErrNotFound)
	wantErr(t, p.Move(ctx, davclient.Transfer{From: "nothing", To: "else", Target: absent()}), davclient.ErrNotFound)
	if !p.is(testserver.Nginx, testserver.Cyrus) { // which make the folder
		wantErr(t, p.Move(ctx, davclient.Transfer{From: "plain", To: "nothing/below", Target: absent()}), davclient.ErrNotFound)
	}
	if p.Capabilities().Locks {
		_, _, err := p.Lock(ctx, davclient.Lock{Path: "nothing/below", Timeout: time.Minute}, false)
		wantErr(t, err, davclient.ErrNotFound)
	}
}

func conditionsProtectOtherVersions(t *testing.T, p peer) {
	ctx := t.Context()
	stale := p.create("shared", "ours")
	source := p.create("source", "source")
	p.srv.Put(t, "shared", "theirs")
	wantErr(t, p.Move(ctx, davclient.Transfer{From: "source", To: "shared", Target: absent()}), davclient.ErrPrecondition)
	if p.Capabilities().Preconditions || p.is(testserver.Lighttpd, testserver.Embedded, testserver.GoWebDAV) {
		wantErr(t, p.Put(ctx, "shared", upload("x"), absent()), davclient.ErrPrecondition)
		wantErr(t, p.Put(ctx, "shared", upload("x"), matching(stale)), davclient.ErrPrecondition)
		wantErr(t, p.Put(ctx, "deleted", upload("x"), matching(stale)), davclient.ErrPrecondition)
		wantErr(t, p.Delete(ctx, "shared", false, matching(stale)), davclient.ErrPrecondition)
	}
	if p.Capabilities().Preconditions || p.is(testserver.Lighttpd, testserver.Embedded) {
		wantErr(t, p.Move(ctx, davclient.Transfer{From: "shared", To: "away", Source: matching(stale), Target: absent()}), davclient.ErrPrecondition)
	}
	if p.Capabilities().Preconditions {
		wantErr(t, p.Move(ctx, davclient.Transfer{From: "source", To: "shared", Source: matching(source), Target: matching(stale)}), davclient.ErrPrecondition)
		wantErr(t, p.Copy(ctx, davclient.Transfer{From: "source", To: "shared", Source: matching(source), Target: matching(stale)}), davclient.ErrPrecondition)
	}
	equal(t, "their content", p.read("shared"), "theirs")
	check(t, p.Copy(ctx, davclient.Transfer{From: "source", To: "shared", Source: matching(source), Target: matching(p.stat("shared"))}))
	check(t, p.Move(ctx, davclient.Transfer{From: "source", To: "shared", Source: matching(source), Target: matching(p.stat("shared"))}))
	equal(t, "moved content", p.read("shared"), "source")
}

func locksAdmitOnlyTheirHolder(t *testing.T, p peer) {
	ctx := t.Context()
	if !p.srv.Traits.Locks {
		_, _, err := p.Lock(ctx, davclient.Lock{Path: "held é"}, false)
		wantErr(t, err, davclient.ErrUnsupported)
		return
	}
	lock := p.lock("held é")
	equal(t, "Placeholder", p.stat("held é").Placeholder, p.is(testserver.Apache))
	check(t, p.Put(ctx, "held é", upload("one"), davclient.Condition{Absent: true, Locks: []davclient.Lock{lock}}))
	first := p.stat("held é")
	wantErr(t, p.Put(ctx, "held é", upload("x"), davclient.Condition{}), davclient.ErrLocked)
	_, _, err := p.Lock(ctx, davclient.Lock{Path: "held é", Timeout: time.Minute}, false)
	wantErr(t, err, davclient.ErrLocked)
	check(t, p.Put(ctx, "held é", upload("second"), matching(first, lock)))
	if p.Capabilities().Preconditions {
		wantErr(t, p.Put(ctx, "held é", upload("x"), matching(first, lock)), davclient.ErrPrecondition)
	}
	if !p.is(testserver.Rclone) { // which lists none
		locks, err := p.MemberLocks(ctx, "")
		check(t, err)
		i := slices.IndexFunc(locks, func(l davclient.Lock) bool { return l.Path == "held é" })
		if i < 0 || (locks[i].Owner != lock.Owner && !p.is(testserver.Nginx, testserver.Lighttpd)) {
			t.Fatalf("listed locks: %+v", locks)
		}
	}
	refreshed, err := p.Refresh(ctx, lock)
	check(t, err)
	equal(t, "refreshed lock", refreshed, lock)
	check(t, p.Unlock(ctx, lock))
	check(t, p.Unlock(ctx, lock))
	if !p.is(testserver.Nginx) { // which locks again
		_, err = p.Refresh(ctx, lock)
		wantErr(t, err, davclient.ErrPrecondition)
	}

	lock = p.lock("held é")
	check(t, p.Delete(ctx, "held é", false, matching(p.stat("held é"), lock)))
	check(t, p.Unlock(ctx, lock))
	equal(t, "still locked", p.srv.Locked(t, "held é"), false)

	shared, _, err := p.Lock(ctx, davclient.Lock{Path: "held é", Shared: true, Timeout: time.Minute}, false)
	if equal(t, "shared locks", !errors.Is(err, davclient.ErrUnsupported), p.srv.Traits.SharedLocks); p.srv.Traits.SharedLocks {
		check(t, err)
		check(t, p.Unlock(ctx, shared))
	}
	equal(t, "Locks", p.Capabilities().Locks, true)
	equal(t, "VolatileETags", p.Capabilities().VolatileETags, false)
}

// One name starts with the other, which sabre/dav 1.8 confuses.
func lockedFilesMove(t *testing.T, p peer) {
	if !p.srv.Traits.Locks {
		t.Skip("this server has no locks")
	}
	source, target := p.create("my doc.tmp", "new"), p.create("my doc", "old one")
	sourceLock, targetLock := p.lock("my doc.tmp"), p.lock("my doc")
	wantErr(t, p.Move(t.Context(), davclient.Transfer{From: "my doc.tmp", To: "my doc"}), davclient.ErrLocked)
	check(t, p.Move(t.Context(), davclient.Transfer{From: "my doc.tmp", To: "my doc", Source: matching(source, sourceLock), Target: matching(target, targetLock)}))
	equal(t, "content", p.read("my doc"), "new")
	check(t, p.Unlock(t.Context(), sourceLock))
	check(t, p.Unlock(t.Context(), targetLock))
}

func deepLockCoversMembers(t *testing.T, p peer) {
	if !p.srv.Traits.Locks {
		t.Skip("this server has no locks")
	}
	ctx := t.Context()
	check(t, p.Mkcol(ctx, "check out", nil))
	lock, _, err := p.Lock(ctx, davclient.Lock{Path: "check out", Deep: true, Timeout: time.Minute}, true)
	check(t, err)
	locks := []davclient.Lock{lock}
	wantErr(t, p.Put(ctx, "check out/f", upload("x"), absent()), davclient.ErrLocked)
	check(t, p.Put(ctx, "check out/f", upload("x"), davclient.Condition{Absent: true, Locks: locks}))
	check(t, p.Put(ctx, "check out/f", upload("xy"), matching(p.stat("check out/f"), lock)))
	check(t, p.Mkcol(ctx, "check out/d", locks))
	check(t, p.Move(ctx, davclient.Transfer{From: "check out/f", To: "check out/d/g", Source: matching(p.stat("check out/f"), lock), Target: davclient.Condition{Absent: true, Locks: locks}}))
	check(t, p.Delete(ctx, "check out/d/g", false, matching(p.stat("check out/d/g"), lock)))
	_, err = p.Refresh(ctx, lock)
	check(t, err)
	check(t, p.Unlock(ctx, lock))
	p.create("check out/free", "x")
}

func propertiesAreKeptOrRefused(t *testing.T, p peer) {
	ctx := t.Context()
	p.create("tagged", "x")
	note := davclient.Property{Space: "urn:test:", Name: "note"}
	const value = `a <b> & "c" é`
	err := p.SetProperties(ctx, "tagged", false, davclient.PropertyUpdate{Set: map[davclient.Property]string{note: value, davclient.MetaProperty(): "m"}}, nil)
	equal(t, "Properties", p.Capabilities().Properties, p.srv.Traits.Properties)
	if !p.srv.Traits.Properties {
		wantErr(t, err, davclient.ErrUnsupported)
		return
	}
	check(t, err)
	equal(t, "Meta", p.stat("tagged").Meta, "m")
	values, err := p.Properties(ctx, "tagged", note)
	check(t, err)
	equal(t, "value", values[note], value)
	check(t, p.SetProperties(ctx, "tagged", false, davclient.PropertyUpdate{Remove: []davclient.Property{note}}, nil))
	values, err = p.Properties(ctx, "tagged", note)
	check(t, err)
	equal(t, "values left", len(values), 0)
	if p.Capabilities().Executable {
		check(t, p.SetProperties(ctx, "tagged", false, davclient.PropertyUpdate{Executable: new(true)}, nil))
		equal(t, "Executable", p.stat("tagged").Executable, true)
	}
}

func patchChangesOnlyItsRange(t *testing.T, p peer) {
	first := p.create("log", "0123456789")
	err := p.Patch(t.Context(), "log", 0, upload("a"), matching(first))
	if !p.is(testserver.Apache, testserver.Sabre) {
		wantErr(t, err, davclient.ErrUnsupported)
		equal(t, "content", p.read("log"), "0123456789")
		return
	}
	check(t, err)
	lock := p.lock("log")
	check(t, p.Patch(t.Context(), "log", 10, upload("end"), matching(p.stat("log"), lock)))
	wantErr(t, p.Patch(t.Context(), "log", 3, upload("x"), matching(first, lock)), davclient.ErrPrecondition)
	check(t, p.Unlock(t.Context(), lock))
	equal(t, "content", p.read("log"), "a123456789end")
}

func TestPartlyFailedTreeNamesTheLockedMember(t *testing.T) {
	t.Parallel()
	p := connect(t, testserver.Start(t, testserver.Apache, testserver.Options{}), davclient.Options{})
	p.srv.Put(t, "tree/sub/held file", "x")
	p.srv.Lock(t, "tree/sub/held file")
	for _, err := range []error{
		p.Delete(t.Context(), "tree", true, davclient.Condition{}),
		p.Move(t.Context(), davclient.Transfer{From: "tree", To: "moved", Dir: true, Target: absent()}),
	} {
		wantErr(t, err, davclient.ErrLocked)
		multi, ok := errors.AsType[*davclient.MultiError](err)
		if !ok || !slices.ContainsFunc(multi.Members, func(m *davclient.StatusError) bool { return m.Path == "tree/sub/held file" }) {
			t.Fatalf("the member is not named in %v", err)
		}
	}
}

func TestOverQuotaIsRecognised(t *testing.T) {
	t.Parallel()
	for _, kind := range []testserver.Kind{testserver.Embedded, testserver.Sabre, testserver.Cyrus} {
		t.Run(string(kind), func(t *testing.T) {
			p := connect(t, testserver.Start(t, kind, testserver.Options{Quota: 1 << 20}), davclient.Options{})
			err := p.Put(t.Context(), "big", upload(noise(2<<20)), absent())
			wantErr(t, err, davclient.ErrQuota)
			equal(t, "IsTransient", davclient.IsTransient(err), false)
		})
	}
}
