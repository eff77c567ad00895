package e2e

import (
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testserver"
	"github.com/davfs/davfs/internal/test/testserver/quirks"
)

// seldom keeps a mount from seeing what others do, as the default times do for some seconds.
const seldom = ",file_refresh=600,dir_refresh=600"

// gate answers the requests that would change something with its status, unless that is 0.
type gate struct{ status atomic.Int32 }

func (g *gate) wrap(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if status := g.status.Load(); status != 0 && slices.Contains([]string{"PUT", "MKCOL", "MOVE", "DELETE"}, r.Method) {
			w.WriteHeader(int(status))
			return
		}
		next.ServeHTTP(w, r)
	})
}

func TestCreatingANameThatIsTakenUnseenGivesNoAccessToIt(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	s := newSandbox(t, srv)
	s.mountFor("dav", teamLine+seldom)
	s.sh("ada", "ls /mnt/dav")
	take := func(name, stored string) {
		s.sh("ada", "ls /mnt/dav; ls /mnt/dav")
		srv.Put(t, name, "secret")
		storeMeta(t, srv, name, stored)
	}
	take("read", "mode=600&user=bob")
	s.wantRefused("ada", "cat <> /mnt/dav/read")
	take("write", "mode=644&user=bob")
	s.wantRefused("ada", "echo mine > /mnt/dav/write")
	wantStored(t, srv, "write", "secret")
	take("shared", "mode=664&user=bob")
	s.sh("ada", "echo ours >> /mnt/dav/shared")
	wantStored(t, srv, "shared", "secretours\n")
	s.sh("root", "umount /mnt/dav")
}

func TestMakingAFolderThatExistsUnseenLeavesItToItsOwner(t *testing.T) {
	t.Parallel()
	for _, mode := range []string{"nowriteback", "writeback"} {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			s := newSandbox(t, startEmbedded(t))
			s.mountFor("first", teamLine)
			s.mountFor("second", teamLine+seldom+",cache_dir=/var/first,"+mode)
			for _, name := range []string{"bobs", "roots"} {
				s.sh("ada", "ls /mnt/second")
				s.sh("root", `cd /mnt/first; umask 077; mkdir $1; echo secret > $1/f; [ $1 = roots ] || chown -R bob $1`, name)
				s.try("ada", "umask 022; mkdir /mnt/second/$1", name)
				s.sh("root", "davfs sync")
			}
			s.remountFor("first", teamLine)
			wantEqual(t, "owners", s.owners("first/bobs first/bobs/f first/roots second/bobs second/roots"),
				"bob:team 700\nbob:team 600\nroot:team 700\nbob:team 700\nroot:team 700")
			s.sh("root", "umount /mnt/first /mnt/second")
		})
	}
}

func TestBothSidesOfAConflictKeepTheirOwnersAndModes(t *testing.T) {
	t.Parallel()
	for _, how := range []string{"running", "killed", "retried"} {
		t.Run(how, func(t *testing.T) {
			t.Parallel()
			var g gate
			srv := startEmbedded(t)
			s, line := newSandbox(t, srv.Behind(t, g.wrap)), teamLine+",writeback,use_locks=0"
			s.mountFor("here", line)
			s.sh("ada", "cd /mnt/here; umask 077; echo 1 > hers")
			s.sh("root", "cd /mnt/here; umask 077; echo 1 > given; chown ada given; umask 002; echo 1 > replaced; davfs sync")
			s.remountFor("here", line)

			g.status.Store(map[bool]int32{false: http.StatusServiceUnavailable, true: http.StatusInsufficientStorage}[how == "retried"])
			s.sh("ada", "cd /mnt/here; cat hers given replaced; umask 077; for f in hers given new; do echo secret >> $f; done")
			if how == "retried" {
				s.try("root", "davfs sync")
			} else {
				s.sh("ada", "cd /mnt/here; umask 077; for i in 1 2; do echo secret > tmp; mv tmp replaced; done")
			}
			for _, name := range []string{"hers", "given", "new", "replaced"} {
				srv.Put(t, name, "theirs")
			}
			if how == "killed" {
				s.kills = 1
				s.sh("root", `pkill -9 -f '^davfs daemon'; while pgrep -f '^davfs daemon'; do :; done`)
				g.status.Store(0)
				s.mountFor("here", line)
			}
			g.status.Store(0)
			if how == "retried" {
				s.try("root", "davfs recover retry /mnt/here --all")
			}
			testenv.Eventually(t, "all is delivered", func() bool { return s.try("root", "davfs sync").Code == 0 })
			for range 2 { // now, and after a remount
				wantEqual(t, "the copies", s.owners("here/*conflict* | uniq"), "ada:team 600")
				wantEqual(t, "theirs", s.owners("here/hers here/given here/new here/replaced"), "ada:team 600\nada:team 600\nroot:team 664\nroot:team 664")
				s.remountFor("here", line)
			}
			s.mountFor("there", line)
			wantEqual(t, "the copies elsewhere", s.owners("there/hers?*  there/given?*"), "ada:team 600\nroot:team 600")
			s.sh("root", "umount /mnt/here /mnt/there")
		})
	}
}

func TestASecondMountPointForgetsNoOwnerThatTheFirstHasJustGiven(t *testing.T) {
	t.Parallel()
	var g gate
	s := newSandbox(t, startEmbedded(t).Behind(t, g.wrap))
	s.mountFor("first", "writeback")
	s.mountFor("second", "cache_dir=/var/first")
	s.sh("root", "cd /mnt; echo 1 > first/f; davfs sync; ls -l second; rm first/f; davfs sync; ls first")
	g.status.Store(http.StatusServiceUnavailable)
	s.sh("root", "cd /mnt; echo 2 > first/f; chown ada first/f; ls second; ! stat second/f")
	g.status.Store(0)
	wantEqual(t, "its owner", s.sh("root", "umount /mnt/first; stat -c %U /mnt/second/f; umount /mnt/second"), "ada")
}

func TestOwnersFollowRenamesAndCopies(t *testing.T) {
	t.Parallel()
	testenv.Need(t, "rsync")
	for kind, start := range map[string]func(*testing.T) *testserver.Server{
		"apache": func(t *testing.T) *testserver.Server {
			return testserver.Start(t, testserver.Apache, testserver.Options{})
		},
		"nextcloud": func(t *testing.T) *testserver.Server {
			return quirks.StartNextcloud(t, quirks.NextcloudOptions{}).Server
		},
	} {
		for _, mode := range []string{"nowriteback", "writeback"} {
			t.Run(kind+"/"+mode, func(t *testing.T) {
				t.Parallel()
				s, line := newSandbox(t, start(t)), teamLine+",file_refresh=1,dir_refresh=10,"+mode
				s.mountFor("here", line)
				s.sh("ada", makeOwnFiles+"; head -c 300000 /dev/urandom > big", "/mnt/here")
				s.sh("root", makeHomes+"; find homes -exec touch -h -d 2020-01-01 {} +; rsync -a homes /mnt/here; davfs sync")
				s.sh("bob", "cd /mnt/here; umask 077; cp big his; echo more >> his; cp big exact")
				s.sh("ada", "cd /mnt/here; mv closed moved; mv private moved; cat moved/f moved/private")
				s.sh("root", "cd /mnt/here; mv homes backup; cp -a exact kept")
				s.remountFor("here", line)
				wantEqual(t, "a second rsync", s.sh("root", "rsync -ai homes/ /mnt/here/backup"), "")
				s.mountFor("there", line)
				for _, machine := range []string{"here", "there"} {
					wantEqual(t, machine, s.owners(strings.ReplaceAll("@/his @/exact @/moved @/moved/f @/moved/private", "@", machine)),
						"bob:team 600\nbob:team 600\nada:team 700\nada:team 600\nada:team 600")
				}
				wantEqual(t, "root's copy", s.owners("here/kept"), "bob:team 600")
				s.sh("root", "umount /mnt/here /mnt/there")
			})
		}
	}
}

func TestOwnersGoBackWithARefusedRename(t *testing.T) {
	t.Parallel()
	for _, how := range []string{"running", "killed"} {
		t.Run(how, func(t *testing.T) {
			t.Parallel()
			var g gate
			s := newSandbox(t, startEmbedded(t).Behind(t, g.wrap))
			s.mountFor("dav", "writeback")
			s.sh("root", "cd /mnt/dav; mkdir d; touch a b d/f; chown -R ada a d; chown bob b; davfs sync; ls -lR")
			g.status.Store(http.StatusServiceUnavailable)
			s.sh("root", "cd /mnt/dav; mv a b; mv d e; mv e g")
			if how == "killed" {
				s.kills = 1
				s.sh("root", `pkill -9 -f '^davfs daemon'; while pgrep -f '^davfs daemon'; do :; done`)
				g.status.Store(http.StatusForbidden)
				s.mountFor("dav", "writeback")
			}
			g.status.Store(http.StatusForbidden)
			testenv.Eventually(t, "all is refused", func() bool { return s.try("root", "davfs sync").Code == 0 })
			s.remountFor("dav", "writeback")
			wantEqual(t, "owners", s.sh("root", "cd /mnt/dav; stat -c %U a b d d/f; cd; umount /mnt/dav"), "ada\nbob\nada\nada")
		})
	}
}
