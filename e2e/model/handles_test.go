package model_test

import (
	"errors"
	"fmt"
	"strings"

	"golang.org/x/sys/unix"
)

// open takes letters for flags: r and w, a for append, c for create, x for exclusive, t for truncate.
// It closes what the slot held. Folders are not kept open.
func open(slot int, name, letters string) step {
	flags := unix.O_CLOEXEC
	if strings.Contains(letters, "rw") {
		flags |= unix.O_RDWR
	} else if strings.Contains(letters, "w") {
		flags |= unix.O_WRONLY
	}
	for _, letter := range letters {
		flags |= map[rune]int{'a': unix.O_APPEND, 'c': unix.O_CREAT, 'x': unix.O_EXCL, 't': unix.O_TRUNC}[letter]
	}
	return action(fmt.Sprintf("open(%d, %q, %q)", slot, name, letters), func(s *side) error {
		if err := s.close(slot); err != nil {
			return err
		}
		fd, err := unix.Open(s.path(name), flags, 0o640)
		if err != nil {
			return err
		}
		var st unix.Stat_t
		if err := unix.Fstat(fd, &st); err != nil || st.Mode&unix.S_IFMT == unix.S_IFDIR {
			return errors.Join(err, unix.Close(fd))
		}
		s.files[slot] = &openFile{fd, st.Ino}
		return nil
	})
}

func closeFile(slot int) step {
	return action(fmt.Sprintf("closeFile(%d)", slot), func(s *side) error { return s.close(slot) })
}

func fsync(slot int) step {
	return action(fmt.Sprintf("fsync(%d)", slot), func(s *side) error { return unix.Fsync(s.fd(slot)) })
}

func fstat(slot int) step {
	return step{fmt.Sprintf("fstat(%d)", slot), func(s *side) (string, error) {
		var st unix.Stat_t
		if err := unix.Fstat(s.fd(slot), &st); err != nil {
			return "", err
		}
		return fmt.Sprintf("%s, same inode %v", describe(&st), st.Ino == s.files[slot].inode), nil
	}}
}

func fchmod(slot int, mode uint32) step {
	return action(fmt.Sprintf("fchmod(%d, %O)", slot, mode), func(s *side) error { return unix.Fchmod(s.fd(slot), mode) })
}

func ftruncate(slot int, size int64) step {
	return action(fmt.Sprintf("ftruncate(%d, %d)", slot, size), func(s *side) error { return unix.Ftruncate(s.fd(slot), size) })
}

func fallocate(slot int, offset, size int64) step {
	return action(fmt.Sprintf("fallocate(%d, %d, %d)", slot, offset, size), func(s *side) error {
		return unix.Fallocate(s.fd(slot), 0, offset, size)
	})
}

func pread(slot int, offset int64, size int) step {
	return step{fmt.Sprintf("pread(%d, %d, %d)", slot, offset, size), func(s *side) (string, error) {
		data := make([]byte, size)
		n, err := unix.Pread(s.fd(slot), data, offset)
		return digest(data[:max(n, 0)]), err
	}}
}

func pwrite(slot int, offset int64, size int) step {
	return step{fmt.Sprintf("pwrite(%d, %d, %d)", slot, offset, size), func(s *side) (string, error) {
		n, err := unix.Pwrite(s.fd(slot), s.bytes(size), offset)
		return fmt.Sprint(n), err
	}}
}

// dropPages makes the next read come from the daemon, not from the kernel's copy of what was written.
func dropPages(slot int) step {
	return action(fmt.Sprintf("dropPages(%d)", slot), func(s *side) error { return unix.Fadvise(s.fd(slot), 0, 0, unix.FADV_DONTNEED) })
}

// mmap maps the whole of the slot's file, shared. The mapping outlives the descriptor.
func mmap(slot int) step {
	return action(fmt.Sprintf("mmap(%d)", slot), func(s *side) (err error) {
		var st unix.Stat_t
		if err := errors.Join(s.unmap(slot), unix.Fstat(s.fd(slot), &st)); err != nil {
			return err
		}
		s.maps[slot], err = unix.Mmap(s.fd(slot), 0, int(st.Size), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
		return err
	})
}

func munmap(slot int) step {
	return action(fmt.Sprintf("munmap(%d)", slot), func(s *side) error { return s.unmap(slot) })
}

func msync(slot int) step {
	return action(fmt.Sprintf("msync(%d)", slot), func(s *side) error { return unix.Msync(s.maps[slot], unix.MS_SYNC) })
}

func mapRead(slot, offset, size int) step {
	return step{fmt.Sprintf("mapRead(%d, %d, %d)", slot, offset, size), func(s *side) (string, error) {
		data := make([]byte, size)
		err := copyInKernel(data, s.maps[slot][offset:][:size])
		return digest(data), err
	}}
}

func mapWrite(slot, offset, size int) step {
	return action(fmt.Sprintf("mapWrite(%d, %d, %d)", slot, offset, size), func(s *side) error {
		return copyInKernel(s.maps[slot][offset:][:size], s.bytes(size))
	})
}

// copyInKernel keeps page faults inside system calls. One in Go code would hold up the garbage
// collector, and with it the server in this process that the fault is waiting for.
func copyInKernel(to, from []byte) error {
	fd, err := unix.MemfdCreate("copy", unix.MFD_CLOEXEC)
	if err != nil {
		return err
	}
	defer func() { _ = unix.Close(fd) }()
	if _, err := unix.Pwrite(fd, from, 0); err != nil {
		return err
	}
	n, err := unix.Pread(fd, to, 0)
	if err == nil && n < len(to) {
		return unix.EFAULT
	}
	return err
}
