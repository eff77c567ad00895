package main

import (
	"fmt"
	"net/http"
	"path/filepath"
	"slices"
)

// row is one line of the table.
type row struct {
	id, title string
	link      link
	work      workload
	limit     limit
	writeback bool
	// smaller is the id of the growth row that this one is a multiple of.
	smaller string
}

// speedRows takes the folder of Go's sources and, if it is not empty, one more real tree.
func speedRows(sources, other string) []row {
	rows := slices.Concat(
		treeRows("crypto", "Go's src/crypto", realTree(filepath.Join(sources, "crypto"))),
		treeRows("src", "Go's src", realTree(sources)),
		everydayRows(realTree(filepath.Join(sources, "net"))), madeUpRows(), homeRows())
	if other != "" {
		rows = append(rows, treeRows("tree", other, realTree(other))...)
	}
	return rows
}

// treeRows read all of a real tree, each in another order.
func treeRows(id, name string, data dataset) []row {
	files, folders := len(data.files()), len(data.folders)
	all := bareHTTP(fmt.Sprintf("%s PROPFINDs, %s GETs", thousands(folders), thousands(files)),
		append(byLevel("PROPFIND", data), eachFile(http.MethodGet, data))...)
	of := fmt.Sprintf("%s (%s files): ", name, thousands(files))
	return []row{
		{id: id + "-grep", title: of + "`grep -r`", link: far, work: countLines(data), limit: all},
		{id: id + "-rsync", title: of + "`rsync -r` out", link: far, work: rsyncOut(data), limit: all},
		{id: id + "-sort", title: of + "`find | sort | xargs md5sum`", link: far, work: sortedSums(data), limit: all},
		{id: id + "-find-grep", title: of + "`grep -r` after a `find`", link: far, work: afterFind(countLines(data)), limit: all},
	}
}

func everydayRows(repository dataset) []row {
	photos, small := flat(100, 3*mib/2), nested(5, 5, 10, 4*kib)
	return []row{
		{
			id: "photos", title: "`cat` of 100 photos of 1.5 MiB", link: far, work: catAll(photos),
			limit: bareHTTP("one PROPFIND, 100 GETs", append(byLevel("PROPFIND", photos), eachFile(http.MethodGet, photos))...),
		},
		{id: "deep", title: "`cat` of a file 8 folders down, again after 11 s", link: farther, work: again(catByPath(chain(8)), stale), limit: roundTrips(1)},
		{
			id: "git-status", title: fmt.Sprintf("`git status` of %d files, again after 11 s", len(repository.files())), link: farther,
			work:  again(gitStatus(repository), stale),
			limit: bareHTTP(fmt.Sprint(len(repository.folders), " PROPFINDs"), slices.Concat(byLevel("PROPFIND", repository)...)),
		},
		{
			id: "tar-in", title: "`tar x` of 300 files of 4 KiB", link: far, limit: roundTrips(631),
			work: copyIn(small, "bash", "-o", "pipefail", "-c", `tar c "$0" | tar x -C "$1"`),
		},
		{id: "rsync-in", title: "`rsync -a` of 300 files of 4 KiB in", link: far, work: copyIn(small, "rsync", "-a"), limit: roundTrips(631)},
		{
			id: "rsync-batch", title: "the same under `davfs batch`", link: far, work: inBatch(small, "rsync", "-a"),
			limit: bareHTTP("31 MKCOLs, 300 PUTs", append(byLevel("MKCOL", small), eachFile(http.MethodPut, small))...),
		},
	}
}

func madeUpRows() []row {
	const large = 256 * mib
	wide, small := nested(10, 24, 10, 0), nested(5, 5, 10, 4*kib)
	oneGet := bareHTTP("one GET", eachFile(http.MethodGet, oneFile(large)))
	ranges := bareHTTP("16 ranges at once", inRanges(large, bareConnections))
	onePut := bareHTTP("one PUT", stage{{method: http.MethodPut, path: "copy", upload: loneFile}})
	return []row{
		{
			id: "find", title: "`find -size` over 250 folders, 2,500 files", link: far, work: find(wide),
			limit: bareHTTP("251 PROPFINDs", byLevel("PROPFIND", wide)...),
		},
		{
			id: "grep", title: "`grep -r` over 30 folders, 300 files of 4 KiB", link: far, work: grep(small),
			limit: bareHTTP("31 PROPFINDs, 300 GETs", append(byLevel("PROPFIND", small), eachFile(http.MethodGet, small))...),
		},
		{
			id: "ls", title: "`ls -l` of 20,000 files", link: loopback, work: longListing(20_000),
			limit: bareHTTP("one PROPFIND", byLevel("PROPFIND", flat(0, 0))...),
		},
		{id: "read-far", title: "read 256 MiB", link: far, work: readWhole(large), limit: ranges},
		{id: "read", title: "read 256 MiB", link: loopback, work: readWhole(large), limit: oneGet},
		{id: "reread", title: "read it again", link: loopback, work: again(readWhole(large), 0), limit: localRead()},
		{id: "random", title: "20 random 4 KiB reads in it", link: far, work: readRandom(large, 20), limit: roundTrips(21)},
		{id: "write", title: "write 256 MiB", link: loopback, work: copyFile(large, false), limit: onePut},
		{id: "write-far", title: "write 256 MiB", link: far, work: copyFile(large, false), limit: onePut},
		{
			id: "cp", title: "`cp` of that file within the mount", link: far, work: copyFile(large, true),
			limit: bareHTTP("one COPY", stage{{method: "COPY", path: loneFile, destination: "copy"}}),
		},
		{id: "saves", title: "10 saves by temp file, fsync, rename", link: far, work: saves(10), limit: roundTrips(20)},
		{
			id: "cp-r-writeback", title: "`cp -r` of the 300 files in (`writeback`)", link: far, writeback: true, work: copyIn(small, "cp", "-r"),
			limit: bareHTTP("31 MKCOLs, 300 PUTs", append(byLevel("MKCOL", small), eachFile(http.MethodPut, small))...),
		},
		{
			id: "rm-r-writeback", title: "`rm -r` of them (`writeback`)", link: far, writeback: true, work: removeTree(small),
			limit: bareHTTP("31 PROPFINDs, 331 DELETEs", removal(small)...),
		},
		{id: "cp-r", title: "`cp -r` of the 300 files in", link: far, work: copyIn(small, "cp", "-r"), limit: roundTrips(331)},
		{id: "rm-r", title: "`rm -r` of them", link: far, work: removeTree(small), limit: roundTrips(362)},
		{id: "read-h2", title: "read 256 MiB", link: farHTTP2, work: readWhole(large), limit: bareHTTP("16 ranges on one connection", inRanges(large, bareConnections))},
	}
}

// homeRows are bound by the line's rate, so whatever a client fetches in vain costs time.
func homeRows() []row {
	const film, scene, head = 256 * mib, 4 * mib, 64 * kib
	photos := flat(100, 3*mib/2)
	var scenes, heads []part
	for i := range int64(5) {
		scenes = append(scenes, part{loneFile, i * film / 5 &^ (mib - 1), scene})
	}
	for _, f := range photos.files() {
		heads = append(heads, part{f.path, 0, head})
	}
	return []row{
		{id: "home-film", title: "4 MiB at each of five places in a film", link: home, work: readParts(oneFile(film), scenes), limit: bareHTTP("five ranges", rangesOf(scenes))},
		{id: "home-heads", title: "the first 64 KiB of 100 photos", link: home, work: readParts(photos, heads), limit: bareHTTP("100 ranges", rangesOf(heads))},
		{id: "home-read", title: "read 32 MiB", link: home, work: readWhole(32 * mib), limit: bareHTTP("one GET", eachFile(http.MethodGet, oneFile(32*mib)))},
		{
			id: "home-write", title: "write 8 MiB", link: home, work: copyFile(8*mib, false),
			limit: bareHTTP("one PUT", stage{{method: http.MethodPut, path: "copy", upload: loneFile}}),
		},
	}
}

func growthRows() []row {
	return []row{
		{id: "idle", title: "idle, after one `ls -l`", link: loopback, work: thenRest(longListing(10), false)},
		{id: "read", title: "read 256 MiB", link: loopback, work: readWhole(256 * mib)},
		{id: "read-4g", title: "read 4 GiB", link: loopback, work: readWhole(4 * gib), smaller: "read"},
		{id: "write", title: "write 256 MiB", link: loopback, work: copyFile(256*mib, false)},
		{id: "write-4g", title: "write 4 GiB", link: loopback, work: copyFile(4*gib, false), smaller: "write"},
		{id: "ls", title: "`ls -l` of 20,000 files", link: loopback, work: longListing(20_000)},
		{id: "ls-200k", title: "`ls -l` of 200,000 files", link: loopback, work: longListing(200_000), smaller: "ls"},
		{id: "find", title: "`find -size` over 2,500 files", link: far, work: find(nested(10, 24, 10, 0))},
		{id: "find-25k", title: "`find -size` over 25,000 files", link: far, work: find(nested(100, 24, 10, 0)), smaller: "find"},
		{id: "find-1m", title: "`find -size` over 1,000,000 files, then the kernel forgets them", link: loopback, work: thenRest(find(nested(100, 99, 100, 0)), true)},
	}
}
