package e2e

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver"
	"github.com/davfs/davfs/internal/test/testserver/quirks"
)

// fieldCase is a small input on a server that behaves as one in the field does.
type fieldCase struct {
	name string
	// switches are joined by "+".
	switches string
	seed     testserver.Tree
	options  string
	run      func(*testing.T, *testmount.Mount)
}

// The switches of servers that several cases imitate.
const (
	likeXRootD = "ClaimsApache+NoETags+NoLockSupport+IgnoredPreconditions+IgnoresTagsInIf+IgnoresOverwriteF+ProppatchIsBad"
	likeTomcat = "WeakETags+BareIfMatchIsBad"
	// careless has no virtue that a server's name could promise.
	careless = "NoLockSupport+IgnoredPreconditions+IgnoresTagsInIf+IgnoresOverwriteF"
)

// neverRefresh keeps a mount from noticing another client's work by chance.
const neverRefresh = "file_refresh=600,dir_refresh=600"

func runFieldCases(t *testing.T, cases []fieldCase) {
	t.Helper()
	t.Parallel()
	for _, c := range cases {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			srv := quirks.Named(c.switches).Start(t)
			for name, content := range c.seed {
				srv.Put(t, name, content)
			}
			c.run(t, mountOdd(t, srv, strings.Fields(c.options)...))
		})
	}
}

// mountOdd allows warnings, since a server's faults are logged.
func mountOdd(t *testing.T, srv *testserver.Server, options ...string) *testmount.Mount {
	t.Helper()
	return testmount.New(t, srv, options...).Allow(".")
}

// works runs a script that must succeed and leave just that tree, with no conflict, kept content or lock.
func works(script string, want testserver.Tree) func(*testing.T, *testmount.Mount) {
	return func(t *testing.T, m *testmount.Mount) {
		m.Sh(script)
		wantCleanFinish(t, m, want)
	}
}

// worksOrChangesNothing is works for a script that may also be refused, with an errno that tells why.
func worksOrChangesNothing(script string, want testserver.Tree) func(*testing.T, *testmount.Mount) {
	return func(t *testing.T, m *testmount.Mount) {
		before := m.Server.Tree(t)
		result := m.Try(script)
		if result.Code == 0 {
			wantCleanFinish(t, m, want)
			return
		}
		if !strings.Contains(result.Stderr, "Invalid argument") && !strings.Contains(result.Stderr, "not supported") {
			t.Errorf("the refusal is not clear: %s", result)
		}
		m.Server.WaitUnlocked(t)
		wantTree(t, m.Server.Tree(t), before)
	}
}

// startOfASecond waits until what follows is likely to happen within one second of the clock.
func startOfASecond() { time.Sleep(time.Until(time.Now().Truncate(time.Second).Add(time.Second))) }

// wantSurvivors checks that each content is in some file on the server.
func wantSurvivors(t *testing.T, srv *testserver.Server, contents ...string) {
	t.Helper()
	tree := srv.Tree(t)
	for _, stored := range tree {
		contents = slices.DeleteFunc(contents, func(content string) bool { return content == stored })
	}
	if len(contents) > 0 {
		t.Fatalf("%q is lost; the server has %q", contents, tree)
	}
}

func otherSaveIsKept(t *testing.T, m *testmount.Mount) {
	f := openFile(t, m.Path("f"), os.O_WRONLY|os.O_TRUNC)
	writeAt(t, f, 0, "ours")
	m.Server.Put(t, "f", "their version")
	wantErrno(t, f.Close(), syscall.ESTALE)
	wantStored(t, m.Server, "f", "their version")
	wantSurvivors(t, m.Server, "ours")
}

func unseenEditIsNotRemoved(t *testing.T, m *testmount.Mount) {
	wantContent(t, m.Path("f"), "old")
	m.Server.Put(t, "f", "their edit")
	wantErrno(t, syscall.Unlink(m.Path("f")), syscall.ESTALE)
	wantStored(t, m.Server, "f", "their edit")
}

func otherNewFileIsKept(t *testing.T, m *testmount.Mount) {
	f := openFile(t, m.Path("new"), os.O_WRONLY|os.O_CREATE)
	writeAt(t, f, 0, "ours")
	m.Server.Put(t, "new", "theirs")
	if f.Close() == nil {
		t.Error("the save succeeded")
	}
	wantStored(t, m.Server, "new", "theirs")
	wantSurvivors(t, m.Server, "ours")
}

// secondSaveIsSeen has another client save twice within a second, with a read between.
func secondSaveIsSeen(second string) func(*testing.T, *testmount.Mount) {
	return func(t *testing.T, m *testmount.Mount) {
		startOfASecond()
		m.Server.Put(t, "f", "one")
		outlastQuickRefresh()
		wantContent(t, m.Path("f"), "one")
		m.Server.Put(t, "f", second)
		outlastQuickRefresh()
		wantContent(t, m.Path("f"), second)
	}
}

func appendKeepsASaveOfTheSameSecond(theirs string) func(*testing.T, *testmount.Mount) {
	return func(t *testing.T, m *testmount.Mount) {
		startOfASecond()
		writeFile(t, m.Path("f"), "one")
		m.Server.WaitUnlocked(t)
		m.Server.Put(t, "f", theirs)
		if m.Try(`printf + | dd of=f oflag=append conv=notrunc`).Code == 0 {
			wantStored(t, m.Server, "f", theirs+"+")
		} else {
			wantStored(t, m.Server, "f", theirs)
		}
	}
}

func counterLosesNoIncrement(t *testing.T, m *testmount.Mount) {
	mounts := []*testmount.Mount{m, mountOdd(t, m.Server)}
	for i := range 8 {
		check(t, incrementUnderFlock(mounts[i%2].Path("counter")))
	}
	wantStored(t, m.Server, "counter", "8")
}

func TestFieldNoNameOrHeaderIsBelieved(t *testing.T) {
	old, reva := testserver.Tree{"f": "old"}, quirks.Reva().Name
	large := noise(4*mib, 1)
	cases := []fieldCase{
		{"XRootD/OtherSaveIsKept", likeXRootD, old, "", otherSaveIsKept},
		{"XRootD/ChmodLastsAsLongAsTheMount", likeXRootD, old, "", func(t *testing.T, m *testmount.Mount) {
			check(t, os.Chmod(m.Path("f"), 0o700))
			wantMode(t, m.Path("f"), 0o700)
		}},
		{"ClaimsApache/AppendIsNotCutToItsRange", "ClaimsApache+IgnoresContentRange", testserver.Tree{"f": large}, "",
			works(`printf tail >> f`, testserver.Tree{"f": large + "tail"})},
		{"ClaimsSabre/AppendNeedsNoPatch", "ClaimsSabre", testserver.Tree{"f": large}, "", works(`printf tail >> f`, testserver.Tree{"f": large + "tail"})},
		{"Reva/UnseenEditIsNotRemoved", reva, old, neverRefresh, unseenEditIsNotRemoved},
		{"Reva/OtherNewFileIsKept", reva, nil, "use_locks=0", otherNewFileIsKept},
		{"Reva/PartIsAllowed", reva, nil, "use_locks=0", works(`printf x > video.part`, testserver.Tree{"video.part": "x"})},
		{"Reva/LargeFileNeedsNoChunks", reva, nil, "use_locks=0",
			works(`head -c 11M /dev/zero > f`, testserver.Tree{"f": strings.Repeat("\x00", 11*mib)})},
		{"SameSecond/SaveIsSeen", "SameSecondETags", old, quickRefresh, secondSaveIsSeen("two")},
		{"SameSecond/SaveOfAnotherSizeIsSeen", "SameSecondETagsAtAnySize", old, quickRefresh, secondSaveIsSeen("the second")},
		{"SameSecond/AppendKeepsTheOtherSave", "SameSecondETags", old, "", appendKeepsASaveOfTheSameSecond("two")},
		{"SameSecond/AppendKeepsASaveOfAnotherSize", "SameSecondETagsAtAnySize+NoLockSupport", old, "", appendKeepsASaveOfTheSameSecond("the second")},
		{"SameSecond/CounterUnderFlock", "SameSecondETags", testserver.Tree{"counter": "0"}, "", counterLosesNoIncrement},
		{"Stalwart/EmptyFileIsNotTakenForOurs", quirks.Stalwart().Name, testserver.Tree{"opened": ""}, neverRefresh, func(t *testing.T, m *testmount.Mount) {
			wantEqual(t, "names", listNames(t, m.Dir), "opened")
			reader := openFile(t, m.Path("opened"), os.O_RDONLY)
			m.Server.Put(t, "opened", "")
			m.Server.Put(t, "unseen", "")
			if tryOpen(m.Path("unseen"), os.O_WRONLY|os.O_CREATE|os.O_EXCL) == nil {
				t.Error("O_EXCL succeeded on a file that exists")
			}
			check(t, flock(reader, syscall.LOCK_EX))
			check(t, reader.Close())
			m.Unmount()
			wantTree(t, m.Server.Tree(t), testserver.Tree{"opened": "", "unseen": ""})
		}},
		{"Subversion/ExclusiveCreate", "LockAlways200", nil, "", works(`set -C; printf x > f`, testserver.Tree{"f": "x"})},
		{"PyWebDAV/RenameMakesNoFalseConflict", "NoETags+MoveResetsTime+NoLockSupport", testserver.Tree{"d/f": "old"}, "", func(t *testing.T, m *testmount.Mount) {
			check(t, os.Chtimes(m.Server.Local("d/f"), longAgo, longAgo))
			startOfASecond()
			writeFile(t, m.Path("a"), "x")
			check(t, syscall.Rename(m.Path("a"), m.Path("b")))
			f := openFile(t, m.Path("d/f"), os.O_WRONLY)
			check(t, syscall.Rename(m.Path("d/f"), m.Path("d/g")))
			writeAt(t, f, 0, "new")
			check(t, f.Close())
			wantCleanFinish(t, m, testserver.Tree{"b": "x", "d/": "", "d/g": "new"})
		}},
	}
	for _, claim := range []string{"ClaimsApache", "ClaimsSabre", "ClaimsNginx", "ClaimsLighttpd", "ClaimsCyrus", "ClaimsOwnCloud"} {
		cases = append(cases, fieldCase{claim + "/NothingIsOverwritten", claim + "+" + careless, old, neverRefresh, func(t *testing.T, m *testmount.Mount) {
			unseenEditIsNotRemoved(t, m)
			otherSaveIsKept(t, m)
			otherNewFileIsKept(t, m)
		}})
	}
	runFieldCases(t, cases)
}

// fillFolder puts empty files straight on the server's disk, in a folder that the mount has not listed.
func fillFolder(t *testing.T, srv *testserver.Server, folder string, count int) {
	t.Helper()
	for i := range count {
		writeFile(t, srv.Local(fmt.Sprintf("%s/%04d", folder, i)), "")
	}
}
