package e2e

import (
	"errors"
	"net/http"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/davfs/davfs/internal/mount/jmap/jmaptest"
	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver"
	"github.com/davfs/davfs/internal/test/testserver/quirks"
)

func TestFieldNoStatusIsBelieved(t *testing.T) {
	type tree = testserver.Tree
	old := tree{"f": "old"}
	runFieldCases(t, []fieldCase{
		{"WsgiDAV/RenameToASemicolon", "DestinationDecodedFirst", tree{"a": "bystander", "t": "ours"}, "",
			worksOrChangesNothing(`mv t 'a;b'`, tree{"a": "bystander", "a;b": "ours"})},
		{"WsgiDAV/RenameOverASemicolon", "DestinationDecodedFirst", tree{"a": "bystander", "a;b": "old", "t": "ours"}, "",
			worksOrChangesNothing(`mv t 'a;b'`, tree{"a": "bystander", "a;b": "ours"})},
		{"WsgiDAV/SedBelowAQuestionMark", "DestinationDecodedFirst", tree{"why/inner": "bystander", "why?/notes": "old"}, "",
			worksOrChangesNothing(`sed -i s/old/new/ 'why?/notes'`, tree{"why/": "", "why/inner": "bystander", "why?/": "", "why?/notes": "new"})},
		{"XRootD/RenameToASpace", "DestinationNotDecoded", tree{"x": "ours"}, "", worksOrChangesNothing(`mv x 'a b'`, tree{"a b": "ours"})},
		{"XRootD/RenameToASpaceThatLags", "DestinationNotDecoded+NewNamesLag", tree{"x": "ours"}, "", works(`mv x 'a b'`, tree{"a b": "ours"})},
		{"XRootD/RenameOverASpaceThatLags", "DestinationNotDecoded+NewNamesLag", tree{"x": "ours", "a b": "older"}, "", works(`mv x 'a b'`, tree{"a b": "ours"})},
		{"Innocent/FolderIsRenamedToASemicolon", "ClaimsNginx", tree{"a": "bystander", "d/f": "ours"}, "",
			works(`mv d 'a;b'`, tree{"a": "bystander", "a;b/": "", "a;b/f": "ours"})},
		{"WsgiDAV/FolderIsRenamedToASemicolon", "DestinationDecodedFirst", tree{"a": "bystander", "d/f": "ours"}, "",
			works(`mv d 'a;b'`, tree{"a": "bystander", "a;b/": "", "a;b/f": "ours"})},
		{"XRootD/RenameOverASpace", "DestinationNotDecoded+" + careless, tree{"x": "ours", "a b": "old", "a%20b": "bystander"}, "",
			worksOrChangesNothing(`mv x 'a b'`, tree{"a b": "ours", "a%20b": "bystander"})},
		{"XRootD/SaveToAQuestionMark", "PathCutAtQuestionMark+" + likeXRootD, tree{"a": "bystander"}, "",
			worksOrChangesNothing(`printf ours | dd of='a?b'`, tree{"a": "bystander", "a?b": "ours"})},
		{"XRootD/RemovalOfAQuestionMark", "PathCutAtQuestionMark+" + likeXRootD, tree{"a": "same", "a?b": "same"}, "", func(t *testing.T, m *testmount.Mount) {
			if os.Remove(m.Path("a?b")) == nil {
				t.Error("a name that the server cannot be told was removed")
			}
			wantTree(t, m.Server.Tree(t), tree{"a": "same", "a?b": "same"})
		}},
		{"Subversion/Sed", "MoveOverFileDestroysIt", old, "", works(`sed -i s/old/new/ f`, tree{"f": "new"})},
		{"Copyparty/Overwrite", "PutStoresBeside", old, "", func(t *testing.T, m *testmount.Mount) {
			writeFile(t, m.Path("f"), "new")
			wantStored(t, m.Server, "f", "new")
		}},
		{"Nutstore/EveryPageIsListed", "PagedListings", tree{"d/first": ""}, "", func(t *testing.T, m *testmount.Mount) {
			fillFolder(t, m.Server, "d", 999)
			wantEqual(t, "entries", len(strings.Fields(listNames(t, m.Path("d")))), 1000)
		}},
		{"Stalwart/TruncatedListingFails", "TruncatedListings", tree{"d/first": ""}, "", func(t *testing.T, m *testmount.Mount) {
			fillFolder(t, m.Server, "d", 2000)
			if _, err := os.ReadDir(m.Path("d")); err == nil || errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) {
				t.Fatalf("got error %v, want one that is not about space", err)
			}
			m.ExpectLog(`level=(WARN|ERROR)`)
		}},
		{"Rclone/CutListingIsNotBelieved", "CutListings", tree{"d/a": "", "d/b": "", "e/only": "precious"}, "", func(t *testing.T, m *testmount.Mount) {
			wantEqual(t, "listing", listNames(t, m.Path("d")), "a b")
			wantErrno(t, syscall.Rmdir(m.Path("e")), syscall.ENOTEMPTY)
			wantStored(t, m.Server, "e/only", "precious")
		}},
		{"OwnCloud/AppendToAListedZero", "ListsLengthZero", old, "", works(`printf +more >> f`, tree{"f": "old+more"})},
		{"OwnCloud/LengthTooShort", "ListsLengthTooShort", tree{"f": "content", "g": "content"}, "",
			works(`test "$(cat g)" = content; printf +more >> f`, tree{"f": "content+more", "g": "content"})},
		{"OwnCloud/LengthTooLong", "ListsLengthTooLong", tree{"f": "content", "g": "content"}, "wrong_lengths",
			works(`test "$(cat g)" = content; printf +more >> f`, tree{"f": "content+more", "g": "content"})},
		{"Nginx/MissingNameIsFree", "MissingIs207+NoLockSupport", nil, "file_refresh=0,dir_refresh=0",
			works(`test ! -e f; set -C; printf x > f; mkdir d`, tree{"f": "x", "d/": ""})},
		{"4shared/NewFileIsSaved", "NewNamesLag+NoLockSupport+NoETags", nil, "", func(t *testing.T, m *testmount.Mount) {
			writeFile(t, m.Path("f"), "x")
			wantCleanFinish(t, m, tree{"f": "x"})
		}},
		{"Chezdav/MetadataIsKeptOrRefused", "EscapesPropertiesTwice", old, "", metadataIsKeptOrRefused},
		{"FilesLock/LockNeverLapses", "RefreshCountsFromCreation", old, "lock_timeout=2", lockNeverLapses},
		{"Copyparty/PasswordIsUsed", "AnswersGuests", tree{"private/f": "old"}, "",
			works(`printf new > private/f`, tree{"private/": "", "private/f": "new"})},
	})
}

// What a mount accepts, the next one must show. Only the mode may be held for one mount alone.
func metadataIsKeptOrRefused(t *testing.T, m *testmount.Mount) {
	linkErr := os.Symlink("a&b", m.Path("link"))
	xattrErr := syscall.Setxattr(m.Path("f"), "user.note", []byte("kept"), 0)
	check(t, os.Chmod(m.Path("f"), 0o700))
	second := mountOdd(t, m.Server)
	if linkErr != nil {
		wantErrno(t, linkErr, syscall.EPERM)
		wantErrno(t, xattrErr, syscall.ENOTSUP)
		wantTree(t, m.Server.Tree(t), testserver.Tree{"f": "old"})
		return
	}
	check(t, xattrErr)
	wantTree(t, testserver.ReadTree(t, second.Dir), testserver.Tree{"f": "old", "link": "-> a&b"})
	wantTree(t, storedXattrs(t, second.Path("f")), testserver.Tree{"user.note": "kept"})
	wantMode(t, second.Path("f"), 0o700)
}

func lockNeverLapses(t *testing.T, m *testmount.Mount) {
	f := openFile(t, m.Path("f"), os.O_WRONLY)
	first := m.Server.Embedded.Locks()[0]
	testenv.Eventually(t, "the lock has outlived its first timeout", func() bool {
		if locks := m.Server.Embedded.Locks(); len(locks) != 1 || locks[0].Token != first.Token {
			t.Fatal("the lock lapsed")
		}
		return time.Since(first.Expires) > 1200*time.Millisecond
	})
	check(t, f.Close())
}

func TestFieldJMAPSessionIsNotReadAsAGuest(t *testing.T) {
	t.Parallel()
	account := jmaptest.New(jmaptest.Quota{ID: "o", ResourceType: "octets", Scope: "account", Types: []string{"FileNode"}, Used: 2 * mib, HardLimit: 8 * mib})
	guest := jmaptest.New()
	guest.Capabilities = []string{jmaptest.Core}
	srv := quirks.Stalwart().Start(t).Behind(t, func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			switch _, password, _ := r.BasicAuth(); {
			case !strings.Contains(r.URL.Path, "jmap"):
				next.ServeHTTP(w, r)
			case password == "secret":
				account.ServeHTTP(w, r)
			default:
				guest.ServeHTTP(w, r)
			}
		})
	})
	srv.User, srv.Password = "ada", "secret"
	m := testmount.New(t, srv, "jmap="+srv.URL+jmaptest.WellKnown[1:])
	wantOutput(t, m.Davfs("quota", m.Dir), 0, "6.0 MiB available")
}
