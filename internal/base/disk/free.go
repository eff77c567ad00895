package disk

import (
	"math"

	"golang.org/x/sys/unix"
)

// Free returns how many more bytes a folder's disk can take, or math.MaxInt64 if it does not say.
func Free(dir string) int64 {
	var info unix.Statfs_t
	if unix.Statfs(dir, &info) != nil || info.Blocks == 0 || info.Bsize <= 0 {
		return math.MaxInt64
	}
	return int64(min(info.Bavail, math.MaxInt64/uint64(info.Bsize))) * int64(info.Bsize) //nolint:unconvert // Bsize has 32 bits on some machines
}
