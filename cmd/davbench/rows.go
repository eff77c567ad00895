package main

import "net/http"

// row is one line of the table.
type row struct {
	id, title string
	link      link
	work      workload
	limit     limit
	// goal is how many times faster than the best peer davfs aims to be. 0 is no goal.
	goal      float64
	writeback bool
	// smaller is the id of the growth row that this one is a multiple of.
	smaller string
}

func speedRows() []row {
	const large = 256 * mib
	wide, small := nested(10, 24, 10, 0), nested(5, 5, 10, 4*kib)
	oneGet := bareHTTP("one GET", eachFile(http.MethodGet, oneFile(large)))
	ranges := bareHTTP("16 ranges at once", inRanges(large, bareConnections))
	onePut := bareHTTP("one PUT", stage{{method: http.MethodPut, path: "copy", upload: loneFile}})
	return []row{
		{
			id: "find", title: "`find -size` over 250 folders, 2,500 files", link: far, goal: 8, work: find(wide),
			limit: bareHTTP("251 PROPFINDs", byLevel("PROPFIND", wide)...),
		},
		{
			id: "grep", title: "`grep -r` over 30 folders, 300 files of 4 KiB", link: far, goal: 8, work: grep(small),
			limit: bareHTTP("31 PROPFINDs, 300 GETs", append(byLevel("PROPFIND", small), eachFile(http.MethodGet, small))...),
		},
		{
			id: "ls", title: "`ls -l` of 20,000 files", link: loopback, goal: 1.5, work: longListing(20_000),
			limit: bareHTTP("one PROPFIND", byLevel("PROPFIND", flat(0, 0))...),
		},
		{id: "read-far", title: "read 256 MiB", link: far, goal: 1.2, work: readWhole(large), limit: ranges},
		{id: "read", title: "read 256 MiB", link: loopback, goal: 1.5, work: readWhole(large), limit: oneGet},
		{id: "reread", title: "read it again", link: loopback, goal: 2, work: again(readWhole(large)), limit: localRead()},
		{id: "random", title: "20 random 4 KiB reads in it", link: far, goal: 2, work: readRandom(large, 20), limit: roundTrips(21)},
		{id: "write", title: "write 256 MiB", link: loopback, goal: 1, work: copyFile(large, false), limit: onePut},
		{id: "write-far", title: "write 256 MiB", link: far, goal: 1, work: copyFile(large, false), limit: onePut},
		{
			id: "cp", title: "`cp` of that file within the mount", link: far, goal: 10, work: copyFile(large, true),
			limit: bareHTTP("one COPY", stage{{method: "COPY", path: loneFile, destination: "copy"}}),
		},
		{id: "saves", title: "10 saves by temp file, fsync, rename", link: far, goal: 1.5, work: saves(10), limit: roundTrips(20)},
		{
			id: "cp-r-writeback", title: "`cp -r` of the 300 files in (`writeback`)", link: far, goal: 3, writeback: true, work: copyIn(small),
			limit: bareHTTP("31 MKCOLs, 300 PUTs", append(byLevel("MKCOL", small), eachFile(http.MethodPut, small))...),
		},
		{
			id: "rm-r-writeback", title: "`rm -r` of them (`writeback`)", link: far, goal: 6, writeback: true, work: removeTree(small),
			limit: bareHTTP("31 PROPFINDs, 331 DELETEs", removal(small)...),
		},
		{id: "cp-r", title: "`cp -r` of the 300 files in", link: far, work: copyIn(small), limit: roundTrips(331)},
		{id: "rm-r", title: "`rm -r` of them", link: far, work: removeTree(small), limit: roundTrips(362)},
		{id: "read-h2", title: "read 256 MiB", link: farHTTP2, work: readWhole(large), limit: bareHTTP("16 ranges on one connection", inRanges(large, bareConnections))},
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
