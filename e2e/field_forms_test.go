package e2e

import (
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver"
	"github.com/davfs/davfs/internal/test/testserver/proxy"
	"github.com/davfs/davfs/internal/test/testserver/quirks"
)

// Where a save must go on promptly, the timeout is longer than a test waits.
func TestFieldPlainerFormsAreTried(t *testing.T) {
	type tree = testserver.Tree
	old := tree{"f": "old"}
	everyChange := works(`printf one | dd of=new; printf two | dd of=new; sed -i s/old/edited/ f; mkdir d; mv f d/g; printf x | dd of=gone; rm gone`,
		tree{"new": "two", "d/": "", "d/g": "edited"})
	runFieldCases(t, []fieldCase{
		{"Tomcat/EveryChange", likeTomcat, old, "", everyChange},
		{"Tomcat/OtherSaveIsKept", likeTomcat, old, "use_locks=0", otherSaveIsKept},
		{"TLSProxy/EveryChange", "BehindTLSProxy", old, "", everyChange},
		{"Copyparty/RenameOverAFile", "MoveOverFileIsBad", old, "", everyChange},
		{"Nutstore/RenameOverAFile", "MoveOverFileConflicts", old, "", everyChange},
		{"Copyparty/CopyOfATree", "CopyIsBad", tree{"d/sub/f": "x"}, "",
			works(`davfs cp -r d e`, tree{"d/": "", "d/sub/": "", "d/sub/f": "x", "e/": "", "e/sub/": "", "e/sub/f": "x"})},
		{"Koofr/EveryChange", "IfNoneMatchNotAllowed+NoLockSupport", old, "", everyChange},
		{"Koofr/OtherNewFileIsKept", "IfNoneMatchNotAllowed+NoLockSupport", nil, "", otherNewFileIsKept},
		{"OCIS/OwnLockIsNoObstacle", "ReadsOnlyLockTokenHeader", old, "", everyChange},
		{"OCIS/NewNameNeedsNoLock", "LockOfNewNameFails", old, "timeout=600", func(t *testing.T, m *testmount.Mount) {
			m.Sh(`: >> f`) // so that locks are known to work
			everyChange(t, m)
		}},
		{"Stalwart/EleventhOpenFile", "TenLocksAtMost", nil, "timeout=600", eleventhOpenFileIsSaved},
		{"Chezdav/NameWithASpace", "EscapedURLInIfFails", tree{"a b": "old"}, "",
			works(`printf new | dd of='a b'; sed -i s/new/newer/ 'a b'; printf x | dd of='c d'; rm 'c d'`, tree{"a b": "newer"})},
		{"Chezdav/LargeFile", "ExpectStoresNothing", nil, "", works(`dd if=/dev/zero of=f bs=1M count=16`, tree{"f": strings.Repeat("\x00", 16*mib)})},
		{"Subversion/SharedFlock", "SharedLockIsBad", old, "", works(`: >> f; flock -s f true`, old)},
		{"Subversion/FolderLockIsRefused", "FolderLockFails", tree{"d/f": "old"}, "timeout=3", func(t *testing.T, m *testmount.Mount) {
			m.Sh(`: >> d/f`) // so that locks are known to work
			if result := m.Davfs("lock", m.Path("d")); result.Code == 0 || strings.Contains(result.Stderr, "unreachable") {
				t.Errorf("want a refusal: %s", result)
			}
			works(`printf new > d/f`, tree{"d/": "", "d/f": "new"})(t, m)
		}},
		{"FrontEnd/MkdirHasALength", "MkcolNeedsLength", nil, "", works(`mkdir d`, tree{"d/": ""})},
		{"DCache/UploadFollowsARedirect", "PutGoesToDataNode+AnswersGuests", old, "", everyChange},
		{"PyWebDAV/ChunkedHTTP10", "ChunkedHTTP10", old, "", everyChange},
		{"PyWebDAV/LockFailsAfterGranting", "LockFailsAfterGranting", old, "", everyChange},
		{"PyWebDAV/ProppatchIsLocked", "ProppatchIsLocked", old, "", works(`: >> f; chmod 600 f; umask 077; printf x | dd of=g`, tree{"f": "old", "g": "x"})},
		{"Chezdav/NoProppatchOnlyRemoves", "CrashesOnRemoveAlone", old, "timeout=3", works(`chmod 600 f; chmod 644 f`, old)},
		{"WebdavServer/NoProppatchHasTwoSets", "CrashesOnTwoSets", old, "timeout=3", func(t *testing.T, m *testmount.Mount) {
			check(t, syscall.Setxattr(m.Path("f"), "user.note", []byte("kept"), 0))
			wantTree(t, storedXattrs(t, mountOdd(t, m.Server).Path("f")), tree{"user.note": "kept"})
		}},
	})
}

func eleventhOpenFileIsSaved(t *testing.T, m *testmount.Mount) {
	want := testserver.Tree{"last": "x"}
	var files []*os.File
	for i := range 10 {
		want[fmt.Sprint(i)] = "x"
		files = append(files, openFile(t, m.Path(fmt.Sprint(i)), os.O_WRONLY|os.O_CREATE))
		writeAt(t, files[i], 0, "x")
	}
	m.Sh(`printf x | dd of=last`)
	for _, f := range files {
		check(t, f.Close())
	}
	wantCleanFinish(t, m, want)
}

func TestFieldEverydayWorkOnStandIns(t *testing.T) {
	t.Parallel()
	for name, standIn := range map[string]quirks.Quirk{"reva": quirks.Reva(), "Stalwart": quirks.Stalwart()} {
		t.Run(name, func(t *testing.T) {
			inEachSaveMode(t, func(t *testing.T, mode string) {
				everydayOn(t, testmount.New(t, standIn.Start(t), mode).Allow(`(?i)lock|propert`))
			})
		})
	}
}

// With conditions the folder can come at the last moment. Without, only before davfs has looked.
func TestFieldRenameSparesItsTargetIfTheSourceHasBecomeAFolder(t *testing.T) {
	inEachSaveMode(t, func(t *testing.T, mode string) {
		for name, switches := range map[string]string{"conditions": "", "none": careless} {
			t.Run(name, func(t *testing.T) {
				srv := quirks.Named(switches).Start(t)
				srv.Put(t, "doc", "old")
				srv.Put(t, "new", "ours")
				m, faulty := faultyMount(t, srv, mode, neverRefresh)
				wantEqual(t, "names", listNames(t, m.Dir), "doc new")
				becomeAFolder := func() {
					srv.Delete(t, "new")
					srv.Put(t, "new/theirs", "work")
				}
				gate := holdAt(t, faulty, proxy.Is("MOVE"), proxy.HoldRequest)
				if switches == careless {
					becomeAFolder()
					gate.Open()
				}
				rename := startScript(t, m, `mv -T new doc; davfs sync .`)
				if switches != careless {
					awaitGate(t, gate)
					becomeAFolder()
					gate.Open()
				}
				awaitExitCode(t, rename, 1)
				wantTree(t, srv.Tree(t), testserver.Tree{"doc": "old", "new/": "", "new/theirs": "work"})
			})
		}
	})
}
