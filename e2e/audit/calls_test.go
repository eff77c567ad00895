package audit

import (
	"context"
	"errors"
	"strings"
	"syscall"

	"github.com/davfs/davfs/internal/fs/vfs"
	"github.com/davfs/davfs/internal/fs/volume"
)

const process = 100

// calls does what the kernel would for a program. Its paths are the program's.
type calls struct {
	ctx context.Context
	fs  *volume.Volume
}

// place is a name in a folder. Its entry has no Node if the name is free.
type place struct {
	dir  *vfs.Node
	name string
	vfs.Entry
}

func (p place) isFolder() bool { return p.Attr.Mode&syscall.S_IFMT == syscall.S_IFDIR }

func (c calls) lookUp(path string) (place, error) {
	at := place{Entry: vfs.Entry{Node: c.fs.Root(), Attr: vfs.Attr{Mode: syscall.S_IFDIR}}}
	for name := range strings.SplitSeq(path, "/") {
		if at.Node == nil {
			return at, syscall.ENOENT
		} else if !at.isFolder() {
			return at, syscall.ENOTDIR
		}
		entry, err := c.fs.Lookup(c.ctx, at.Node, name)
		if err != nil {
			return at, err
		}
		at = place{at.Node, name, entry}
	}
	return at, nil
}

func (c calls) existing(path string) (place, error) {
	at, err := c.lookUp(path)
	if err == nil && at.Node == nil {
		err = syscall.ENOENT
	}
	return at, err
}

func (c calls) open(path string, flags uint32) (h *vfs.Handle, err error) {
	for _, retry := range []bool{false, true} {
		var at place
		switch at, err = c.lookUp(path); {
		case err != nil:
		case at.Node == nil && flags&syscall.O_CREAT == 0:
			err = syscall.ENOENT
		case at.Node == nil:
			_, h, err = c.fs.Create(c.ctx, at.dir, at.name, flags, 0o644)
		case at.isFolder():
			err = syscall.EISDIR
		default:
			h, err = c.fs.Open(c.ctx, at.Node, flags&^syscall.O_CREAT, retry)
		}
		if vfs.Errno(err) != syscall.ESTALE {
			break
		}
	}
	return h, err
}

func (c calls) close(h *vfs.Handle) error {
	defer h.Release(c.ctx)
	return h.Close(c.ctx, process, func() bool { return true })
}

// write replaces a file or appends to it, and calls beforeClose with the write's result.
func (c calls) write(path, content string, whole bool, beforeClose func(error)) error {
	flags, offset := uint32(syscall.O_APPEND), int64(vfs.Append)
	if whole {
		flags, offset = syscall.O_TRUNC, 0
	}
	h, err := c.open(path, syscall.O_WRONLY|syscall.O_CREAT|flags)
	if err != nil {
		return err
	}
	err = h.Write(c.ctx, []byte(content), offset, process)
	beforeClose(err)
	if closeErr := c.close(h); err == nil {
		err = closeErr
	}
	return err
}

func (c calls) read(path string) (string, error) {
	h, err := c.open(path, syscall.O_RDONLY)
	if err != nil {
		return "", err
	}
	buffer := make([]byte, 4096)
	data, err := h.Read(c.ctx, buffer, 0)
	if data.File != nil {
		_, err = data.File.ReadAt(buffer[:data.Length], 0)
		data.Done()
	}
	return string(buffer[:data.Length]), errors.Join(err, c.close(h))
}

func (c calls) remove(path string, folder bool) error {
	at, err := c.existing(path)
	if err != nil {
		return err
	} else if at.isFolder() != folder {
		return syscall.ENOTDIR
	}
	return c.fs.Remove(c.ctx, at.dir, at.name, folder)
}

func (c calls) mkdir(path string) error {
	at, err := c.lookUp(path)
	if err != nil {
		return err
	} else if at.Node != nil {
		return syscall.EEXIST
	}
	_, err = c.fs.Mkdir(c.ctx, at.dir, at.name, 0o755)
	return err
}

func (c calls) rename(from, to string) error {
	source, err := c.existing(from)
	if err != nil {
		return err
	}
	target, err := c.lookUp(to)
	if err != nil {
		return err
	} else if target.Node != nil && target.isFolder() != source.isFolder() {
		return syscall.ENOTDIR
	}
	return c.fs.Rename(c.ctx, source.dir, source.name, target.dir, target.name, false)
}
