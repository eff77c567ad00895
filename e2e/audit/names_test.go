package audit

import (
	"math/rand/v2"
	"slices"
	"strings"
)

// Paths are the server's, with no slash at either end, unless they are said to be the program's.
const (
	mounted = "me"
	// prefix is what a front may strip. The server also has a folder of that name.
	prefix = "dav"
)

// The program's paths are few, so that calls and mutations meet.
var (
	programFiles   = []string{"a", "b", "c", "d/a", "d/b", "e/a"}
	programFolders = []string{"d", "e", "f"}
)

func onServer(programPath string) string { return mounted + "/" + programPath }

// firstFiles returns what the server starts with: the mounted folder, and look-alikes outside it.
// A path that ends in a slash is a folder.
func firstFiles(random *rand.Rand) []string {
	files := []string{"a", mounted + "/e/", prefix + "/" + mounted + "/e/"}
	for _, top := range []string{mounted, prefix + "/" + mounted} {
		for _, name := range programFiles {
			if !oneIn(random, 4) {
				files = append(files, top+"/"+name)
			}
		}
	}
	return files
}

// programPath draws a file or folder that the program may use.
func programPath(random *rand.Rand) string {
	return pick(random, slices.Concat(programFiles, programFolders)...)
}

// anyPath draws a path inside, beside or above the mount.
func anyPath(random *rand.Rand) string {
	switch random.IntN(6) {
	case 0:
		return pick(random, "", "a", "free", mounted, prefix, prefix+"/"+mounted)
	case 1:
		return prefix + "/" + onServer(programPath(random))
	}
	return onServer(programPath(random))
}

func isFolderName(path string) bool {
	last := path[strings.LastIndexByte(path, '/')+1:]
	return slices.Contains(programFolders, last) || last == "" || last == mounted || last == prefix
}
