package pins

import (
	"fmt"
	"path/filepath"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/davfs/davfs/internal/base/termtext"
)

// Pins leave a twentieth of the disk free, up to maxReserve, for saves that have yet to be delivered.
const maxReserve, reserveShare = 64 << 20, 20

// noRoomError is a pin that does not fit the local disk.
type noRoomError struct {
	size, needed, room int64
	dir                string
}

func (e noRoomError) Error() string {
	return fmt.Sprintf("it does not fit the local disk: it is %s and needs %s more, and %s has room for %s",
		termtext.Bytes(e.size), termtext.Bytes(e.needed), e.dir, termtext.Bytes(e.room))
}

func (noRoomError) Unwrap() error { return syscall.ENOSPC }

// fitting returns those of the missing files that there is room for, and an error unless that is all.
func (s *Set) fitting(found survey) ([]wanted, error) {
	var disk unix.Statfs_t
	// People delete caches.
	for dir := s.CacheDir; unix.Statfs(dir, &disk) != nil && dir != filepath.Dir(dir); {
		dir = filepath.Dir(dir)
	}
	if disk.Blocks == 0 {
		return found.missing, nil // it does not say
	}
	block := int64(disk.Bsize) //nolint:unconvert // it is smaller on some machines
	reserve := min(maxReserve, int64(disk.Blocks)*block/reserveShare)
	// What is only cached gives way.
	room := max(0, int64(disk.Bavail)*block+s.Store.Used()-reserve)
	var needed int64
	fit := 0
	for _, file := range found.missing {
		if needed += (file.lacking + block - 1) / block * block; needed <= room {
			fit++
		}
	}
	if fit < len(found.missing) {
		return found.missing[:fit], noRoomError{found.size, needed, room, s.CacheDir}
	}
	return found.missing, nil
}
