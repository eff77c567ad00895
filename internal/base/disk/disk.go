// Package disk is the one way in which davfs changes what it stores on the local disk. Tests put a
// Disk of their own in its place, which fails or loses power at any step. Reading needs no such care,
// and goes through package os.
//
// What is written outlasts a power cut once its file is flushed. A name that is made, replaced or
// removed does so once its folder is flushed. Until then any part of either may be lost, in any order.
package disk

import (
	"errors"
	"io"
	"io/fs"
	"syscall"
)

// Sector is the least that a disk writes whole or not at all.
const Sector = 512

// Disk makes files with mode 0600 and folders with mode 0700.
type Disk interface {
	// Open opens a file for reading and writing. flags may have os.O_CREATE, os.O_EXCL and os.O_APPEND.
	Open(name string, flags int) (File, error)
	// Replacement begins a file that is to take the place of name, which need not exist.
	Replacement(name string) (Replacement, error)
	Mkdir(name string) error
	Remove(name string) error
	// Flush flushes a file or a folder. After a failure, a second try that succeeds proves nothing:
	// the kernel may have dropped what it could not write.
	Flush(name string) error
	// Boot names this run of the kernel. What was not flushed can be trusted only in the run that wrote it.
	Boot() string
}

// File is an open file.
type File interface {
	io.ReaderAt
	io.WriterAt
	io.WriteSeeker
	io.Closer
	Truncate(size int64) error
	// Zero clears a range without changing the length.
	Zero(off, length int64) error
	// Sync is Disk.Flush.
	Sync() error
	Stat() (fs.FileInfo, error)
	// Fd is for locking only.
	Fd() uintptr
}

// Replacement is a file under a temporary name. Close removes it, unless it has been committed.
type Replacement interface {
	File
	// Commit flushes the file and gives it its name in one step, or else leaves the old one in place.
	// The file stays open, and the folder has yet to be flushed.
	Commit() error
}

// IsFull reports whether err means that the local disk has no room.
func IsFull(err error) bool {
	return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT)
}
