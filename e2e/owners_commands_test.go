package e2e

import (
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
)

func TestMountsUIDMayUseCommandsWithinTheModes(t *testing.T) {
	t.Parallel()
	var full atomic.Bool
	srv := startEmbedded(t).Behind(t, func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.Method == http.MethodPut && full.Load() {
				w.WriteHeader(http.StatusInsufficientStorage)
				return
			}
			next.ServeHTTP(w, r)
		})
	})
	s := newSandbox(t, srv)
	s.mountFor("dav", "uid=ada,writeback,"+teamLine)
	s.sh("ada", "cd /mnt/dav; umask 022; mkdir hers mixed; echo 1 > hers/f; chmod 775 mixed; davfs sync")
	wantStored(t, srv, "hers/f", "1\n")
	s.sh("bob", "cd /mnt/dav; umask 022; mkdir his; echo 2 > his/f; umask 077; mkdir mixed/closed; echo 3 > mixed/closed/f; echo 4 > his/private")
	s.sh("root", "cd /mnt/dav; davfs lock mixed/closed/f; davfs pin mixed/closed/f; install -d -g team -m 1777 -o bob sticky; install -o bob /dev/null sticky/f")

	s.sh("ada", `cd /mnt/dav; davfs cp -r hers copy; davfs cp his/f copy/g; davfs rm -r copy; davfs lock hers/f; davfs unlock hers/f
		davfs pin hers; davfs unpin hers; davfs quota .; davfs batch . -- cp -r hers batch`)
	wantStored(t, srv, "batch/f", "1\n")
	s.wantRefused("ada", "davfs cp /mnt/dav/his/private /mnt/dav/g", "davfs cp -r /mnt/dav/mixed /mnt/dav/g", "davfs cp -r /mnt/dav/hers /mnt/dav/his/g",
		"davfs rm /mnt/dav/his/f", "davfs rm -r /mnt/dav/his", "davfs rm -r /mnt/dav/mixed", "davfs rm /mnt/dav/sticky/f",
		"davfs lock /mnt/dav/his/f", "davfs unlock --force /mnt/dav/his/f", "davfs pin /mnt/dav/his/private", "davfs watch /mnt/dav/mixed/closed",
		"davfs unpin /mnt/dav/mixed/closed/f")
	wantStored(t, srv, "mixed/closed/f", "3\n")

	full.Store(true)
	s.sh("bob", "umask 077; echo secret > /mnt/dav/bobs-refused")
	s.sh("ada", "echo mine > /mnt/dav/adas-refused")
	wantEqual(t, "sync of a refused save", s.try("ada", "davfs sync").Code, 1)
	hers, roots := s.sh("ada", "davfs recover; davfs status; davfs pin; davfs locks /mnt/dav"), s.sh("root", "davfs recover; davfs pin")
	wantMentions(t, hers, "adas-refused")
	wantMentions(t, roots, "bobs-refused", "closed/f")
	wantEqual(t, "ada sees into a closed folder:\n"+hers, strings.Contains(hers, "closed/f"), false)
	const idOf = `davfs recover --json | sed -n "/$1/s/.*\"id\":\([0-9]*\).*/\1/p"`
	for _, verb := range []string{"export /mnt/dav $1 -", "discard /mnt/dav $1", "retry /mnt/dav $1"} {
		wantOneLine(t, s.try("ada", "davfs recover "+verb, s.sh("root", idOf, "bobs-refused")), 1, "nothing is kept")
	}
	wantEqual(t, "export", s.sh("ada", `davfs recover export /mnt/dav $1 out; cat out; stat -c %U out`, s.sh("ada", idOf, "adas-refused")), "mine\nada")
	full.Store(false)
	s.sh("ada", "davfs recover retry /mnt/dav --all")
	wantStored(t, srv, "adas-refused", "mine\n")
	wantEqual(t, "bob's is sent", srv.Exists(t, "bobs-refused"), false)

	s.sh("root", "chmod 770 /mnt/dav")
	s.wantRefused("bob", "davfs rm /mnt/dav/his/f")
	s.wantRefused("eve", "davfs sync", "davfs sync /mnt/dav", "davfs status /mnt/dav", "davfs rm /mnt/dav/his/f", "davfs recover /mnt/dav")
	for _, command := range []string{"status", "recover", "pin", "conflicts"} {
		result := s.try("eve", "davfs "+command)
		wantOneLine(t, result, 0, "/mnt/dav", "permission denied")
		wantEqual(t, command+" claims", result.Stdout, "")
	}
	s.sh("root", "davfs recover discard /mnt/dav --all; umount /mnt/dav")
}

func TestCommandsNameAMountWhoseDaemonIsGone(t *testing.T) {
	t.Parallel()
	s := newSandbox(t, startEmbedded(t))
	s.kills = 1
	s.mountFor("dav", adasLine)
	s.sh("root", `pkill -9 -f '^davfs daemon'; while pgrep -f '^davfs daemon'; do :; done`)
	for _, user := range []string{"root", "ada"} {
		wantOneLine(t, s.try(user, "davfs sync"), 1, "/mnt/dav", "is gone")
		wantOneLine(t, s.try(user, "davfs recover"), 0, "/mnt/dav", "is gone")
	}
}

func TestMountsUIDGainsNothingByTakingAName(t *testing.T) {
	t.Parallel()
	var g gate
	srv := startEmbedded(t)
	s, line := newSandbox(t, srv.Behind(t, g.wrap)), "uid=ada,writeback,"+teamLine
	s.mountFor("dav", line)
	s.sh("root", `cd /mnt/dav; umask 077; echo old > bobs; chown bob bobs
		install -d -o bob -m 1777 sticky; install -d -o bob -m 755 his; for d in sticky his; do install -m 666 -o bob /dev/null $d/f; done; davfs sync`)
	s.sh("ada", "cd /mnt/dav; echo 1 > mine; echo 2 > other; davfs cp mine other")
	s.wantRefused("ada", "davfs cp /mnt/dav/mine /mnt/dav/sticky/f", "davfs cp /mnt/dav/mine /mnt/dav/his/f")

	g.status.Store(http.StatusInsufficientStorage)
	s.sh("bob", "echo secret >> /mnt/dav/bobs")
	s.sh("ada", "umask 077; echo mine > /mnt/dav/adas")
	wantEqual(t, "sync of refused saves", s.try("root", "davfs sync").Code, 1)
	g.status.Store(0)
	s.sh("ada", "rm -f /mnt/dav/bobs; davfs sync")
	s.sh("bob", "umask 022; echo his > /mnt/dav/adas")
	s.try("root", "umount /mnt/dav")
	s.mountFor("dav", line)
	hers := s.sh("ada", "davfs recover")
	wantMentions(t, hers, "adas")
	wantEqual(t, "ada is offered bob's:\n"+hers, strings.Contains(hers, "bobs"), false)
	s.try("root", "davfs recover retry /mnt/dav --all")
	wantEqual(t, "once delivered", s.owners("dav/bobs dav/adas dav/adas?*"), "bob:team 600\nbob:team 644\nada:team 600")
	s.sh("root", "umount /mnt/dav")
}
