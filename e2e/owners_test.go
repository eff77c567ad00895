package e2e

import (
	"strings"
	"testing"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testserver"
)

const (
	teamLine = "gid=team,file_mode=664,dir_mode=775"
	adasLine = "uid=ada,gid=ada,file_mode=600,dir_mode=700"
)

// mountFor mounts as root's fstab line would. Each machine has its own mount point and local folders.
func (s *sandbox) mountFor(machine, options string) {
	s.t.Helper()
	s.sh("root", `ls /mnt | grep -qx $1 || mkdir /mnt/$1; mount -t davfs "$URL" /mnt/$1 -o "cache_dir=/var/$1,file_refresh=0,dir_refresh=0,$2"`, machine, options)
}

func (s *sandbox) remountFor(machine, options string) {
	s.t.Helper()
	s.sh("root", `umount /mnt/$1`, machine)
	s.mountFor(machine, options)
}

// owners returns a line for each path below /mnt, with its owner and mode.
func (s *sandbox) owners(paths string) string {
	s.t.Helper()
	return s.sh("root", `cd /mnt; stat -c '%U:%G %a' `+paths)
}

func (s *sandbox) wantRefused(user string, scripts ...string) {
	s.t.Helper()
	for _, script := range scripts {
		result := s.try(user, script)
		said := strings.ToLower(result.Stderr)
		if result.Code == 0 || !strings.Contains(said, "permission denied") && !strings.Contains(said, "not permitted") {
			s.t.Errorf("as %s, %q should be refused: %s", user, script, result)
		}
	}
}

// makeOwnFiles and useOwnFiles are a user's day in the folder $1.
const (
	makeOwnFiles = `
		umask 022; mkdir -p src/sub; echo a > src/sub/a; echo x > src/x; chmod 700 src/x; ln -sf x src/link
		cd "$1"; echo 1 > f; mkdir d; ln -s f link; cp -r ~/src copy; rsync -a ~/src .; cp -a ~/src archive
		(umask 077; echo secret > private; mkdir closed; echo secret > closed/f)`
	useOwnFiles = `
		umask 022; cd "$1"; echo 2 >> f; touch d/g; touch -d 2020-01-01 f d; chmod 600 f; sed -i s/1/one/ f; chmod 644 f
		echo more >> copy/sub/a; echo more >> ~/src/sub/a; rsync -a ~/src .; cmp ~/src/sub/a src/sub/a; rm d/g
		cat private closed/f; touch -h link`
)

func TestOwnersGoOnUsingWhatTheyMakeInATeamsMount(t *testing.T) {
	t.Parallel()
	testenv.Need(t, "rsync")
	for _, mode := range []string{"nowriteback", "writeback"} {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			s, line := newSandbox(t, startEmbedded(t)), teamLine+","+mode
			s.mountFor("here", line)
			s.sh("ada", makeOwnFiles, "/mnt/here")
			s.sh("ada", useOwnFiles, "/mnt/here")
			s.remountFor("here", line)
			s.sh("ada", useOwnFiles, "/mnt/here")
			s.sh("ada", "umask 002; echo ours > /mnt/here/shared")
			s.sh("root", `davfs sync; sed -i /^ada:/s/41001/42001/g /etc/passwd /etc/group; chown -hR ada: /mnt/ada`)
			s.mountFor("there", line)
			s.sh("ada", useOwnFiles, "/mnt/there")
			wantEqual(t, "owners there", s.owners("there there/f there/d there/private there/src/x"),
				"root:team 775\nada:team 644\nada:team 755\nada:team 600\nada:ada 700")

			s.sh("bob", "cd /mnt/there; cat f; echo too >> shared; echo his > g")
			s.wantRefused("bob", "echo x >> /mnt/there/f", "chmod 666 /mnt/there/f", "cat /mnt/there/private", "ls /mnt/there/closed",
				"touch /mnt/there/d/h", "chown ada /mnt/there/g", "chgrp eve /mnt/there/g", "chmod 777 /mnt/there")
			s.wantRefused("eve", "touch /mnt/there/h", "echo x >> /mnt/there/shared", "rm -f /mnt/there/f", "cat /mnt/there/private")

			// What is made anew on one machine is its maker's on the other, whatever that remembers.
			s.sh("bob", "cd /mnt/there; sed -i s/one/1/ f")
			s.sh("root", "davfs sync")
			wantEqual(t, "replaced by bob", s.owners("here/f"), "bob:team 644")
			s.sh("root", "umount /mnt/here /mnt/there")
		})
	}
}

func TestOwnersAreRememberedWhereTheServerStoresNoProperties(t *testing.T) {
	t.Parallel()
	s := newSandbox(t, testserver.Start(t, testserver.Nginx, testserver.Options{}))
	s.mountFor("here", teamLine)
	s.sh("ada", "cd /mnt/here; umask 022; echo 1 > f; echo 2 >> f; mkdir d; touch d/g")
	s.remountFor("here", teamLine+",store_owners")
	s.sh("ada", "cd /mnt/here; echo 3 >> f; chmod 600 f; touch -d 2020-01-01 d/g")
	wantMentions(t, s.try("root", "chown bob /mnt/here/f").Stderr, "not supported")
	s.mountFor("there", teamLine)
	s.sh("ada", "cd /mnt/there; echo 4 >> f; touch d/h; sed -i 1d f")
	s.sh("root", "umount /mnt/here /mnt/there")
}

func TestOwnersOfOtherMachinesLockNobodyOut(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	for name, stored := range map[string]string{
		"unknown": "mode=644&user=zoe&group=zoe", "private": "mode=600&user=zoe", "eves": "mode=600&user=eve", "numeric": "mode=600&uid=41003",
	} {
		srv.Put(t, name, "x")
		storeMeta(t, srv, name, stored)
	}
	s := newSandbox(t, srv)
	s.mountFor("team", teamLine)
	wantEqual(t, "a team's", s.owners("team/unknown team/private team/eves team/numeric"), "root:team 664\nroot:team 600\neve:team 600\nroot:team 600")
	s.mountFor("adas", adasLine)
	wantEqual(t, "made for ada", s.owners("adas/unknown adas/eves"), "ada:ada 644\nada:ada 600")
	wantEqual(t, "ada's own", s.sh("ada", `mkdir dav; davfs mount "$URL" dav; stat -c %U dav/eves; davfs umount dav`), "ada")
	s.sh("root", "umount /mnt/team /mnt/adas")
}

func storeMeta(t *testing.T, srv *testserver.Server, path, fields string) {
	t.Helper()
	srv.Must(t, "PROPPATCH", path, `<propertyupdate xmlns="DAV:"><set><prop><meta xmlns="`+davclient.Namespace+`">`+
		strings.ReplaceAll("v=1&"+fields, "&", "&amp;")+`</meta></prop></set></propertyupdate>`)
}

func TestRootOfAMountOpensNoWiderThanDirMode(t *testing.T) {
	t.Parallel()
	testenv.Need(t, "rsync")
	srv := startEmbedded(t)
	s := newSandbox(t, srv)
	s.mountFor("dav", adasLine)
	s.sh("ada", "umask 022; mkdir docs; echo diary > docs/f; rsync -a docs/ /mnt/dav/")
	wantEqual(t, "after ada's rsync", s.owners("dav"), "ada:ada 700")
	s.sh("root", "rsync -a /mnt/eve/ /mnt/dav/")
	wantEqual(t, "after root's rsync", s.owners("dav"), "ada:ada 700")
	s.wantRefused("eve", "cat /mnt/dav/f")

	storeMeta(t, srv, "", "mode=777&user=eve&uid=41003&group=eve&gid=41003")
	s.remountFor("dav", adasLine+",store_owners")
	wantEqual(t, "whatever is stored", s.owners("dav"), "ada:ada 700")
	s.remountFor("dav", "dir_mode=775,store_owners")
	wantEqual(t, "with a wider dir_mode", s.owners("dav"), "root:root 775")
	s.sh("root", "chmod 1750 /mnt/dav; chown bob /mnt/dav")
	wantEqual(t, "narrowed, and given away by root", s.owners("dav"), "bob:root 1750")
	s.sh("root", "umount /mnt/dav")
}

// listOwners prints all that a backup must keep of the tree $1.
const listOwners = `cd "$1"; find . -printf '%p %U:%G %m\n' | sort`

const makeHomes = `
	mkdir -p homes/ada/sub homes/bob; echo a > homes/ada/sub/f; echo b > homes/bob/f; echo n > homes/nameless; ln -s sub homes/ada/link
	chown -hR ada: homes/ada; chown -R bob:team homes/bob; chown 12345:54321 homes/nameless; chmod 700 homes/ada; chmod 600 homes/bob/f`

func TestRootsBackupsKeepTheirOwners(t *testing.T) {
	t.Parallel()
	testenv.Need(t, "rsync")
	for _, mode := range []string{"nowriteback", "writeback"} {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			srv := startEmbedded(t)
			s := newSandbox(t, srv)
			s.kills = 1
			s.sh("root", makeHomes)
			want := s.sh("root", listOwners, "homes")
			s.mountFor("here", mode)
			s.sh("root", `cd /mnt/here; rsync -a ~/homes/ rsync; cp -a ~/homes cp; mkdir x; tar -C ~/homes -c . | tar -C x -x; mv x tar
				davfs cp -r cp copy; davfs sync; pkill -9 -f '^davfs daemon'`)
			s.mountFor("here", mode)
			for _, tree := range []string{"rsync", "cp", "tar", "copy"} {
				wantEqual(t, tree, s.sh("root", listOwners, "/mnt/here/"+tree), want)
			}
			s.sh("ada", "echo more >> /mnt/here/cp/ada/sub/f")
			s.wantRefused("bob", "ls /mnt/here/cp/ada", "chown bob /mnt/here/cp/nameless")
			stored, _ := srv.Property(t, "cp/bob/f", davclient.Namespace, "meta")
			wantEqual(t, "an owner is on the server in "+stored, strings.Contains(stored, "id=") || strings.Contains(stored, "bob"), false)

			// A name's next file does not inherit its owner, whoever removed the last.
			s.sh("root", "cd /mnt/here; rm -r rsync/bob; mkdir rsync/bob; touch rsync/bob/f; ls cp; davfs sync")
			srv.Delete(t, "cp/nameless")
			s.sh("root", "ls /mnt/here/cp")
			srv.Put(t, "cp/nameless", "another")
			wantEqual(t, "new files", s.owners("here/rsync/bob/f here/cp/nameless"), "root:root 644\nroot:root 644")
			s.sh("root", "umount /mnt/here")
		})
	}
}

func TestStoreOwnersTakesThemToAnotherMachine(t *testing.T) {
	t.Parallel()
	testenv.Need(t, "rsync")
	s := newSandbox(t, testserver.Start(t, testserver.Apache, testserver.Options{}))
	s.sh("root", makeHomes)
	s.mountFor("here", "store_owners")
	s.sh("root", "rsync -a homes /mnt/here; cp -a homes /mnt/here/cp; umount /mnt/here")
	s.mountFor("plain", "rw")
	wantEqual(t, "without the option", s.owners("plain/homes/bob/f"), "root:root 600")
	s.sh("root", "cd /mnt/plain; echo b > homes/bob/f; touch homes/ada; cd; umount /mnt/plain")
	s.mountFor("there", "store_owners")
	for _, tree := range []string{"homes", "cp"} {
		wantEqual(t, tree, s.sh("root", listOwners, "/mnt/there/"+tree), s.sh("root", listOwners, "homes"))
	}
	s.mountFor("here", "store_owners")
	s.sh("root", "chown root: /mnt/there/cp/nameless")
	wantEqual(t, "given back elsewhere", s.owners("here/cp/nameless"), "root:root 644")
	s.sh("root", "umount /mnt/here /mnt/there")
}

func TestNewFilesTakeTheirMakersGroupOrWithGrpidTheirFolders(t *testing.T) {
	t.Parallel()
	s := newSandbox(t, startEmbedded(t))
	s.mountFor("dav", "nogrpid")
	s.sh("root", "install -d -g team -m 1770 /mnt/dav/d")
	s.sh("ada", "umask 002; touch /mnt/dav/d/plain")
	s.remountFor("dav", "grpid")
	s.sh("ada", "umask 002; touch /mnt/dav/d/grpid")
	wantEqual(t, "owners", s.owners("dav/d/plain dav/d/grpid"), "ada:ada 664\nada:team 664")
	s.wantRefused("bob", "rm -f /mnt/dav/d/grpid")
	s.sh("root", "umount /mnt/dav")
}
