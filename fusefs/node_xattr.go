package fusefs

import (
	"context"
	"strings"
	"syscall"
)

func (n *node) Getxattr(kernel context.Context, name string, dest []byte) (uint32, syscall.Errno) {
	// ls -l and write(2) ask after labels and ACLs all the time.
	if !strings.HasPrefix(name, "user.") {
		return 0, foreignXattr(name)
	}
	var value []byte
	errno := n.call(kernel, func(ctx context.Context) (err error) {
		value, err = n.fs.GetXattr(ctx, n.vnode, name)
		return err
	})
	if errno != 0 {
		return 0, errno
	}
	return answer(value, dest)
}

// foreignXattr is the answer for another namespace. After ENOTSUP, ls stops asking for the whole mount.
func foreignXattr(name string) syscall.Errno {
	if name == "security.capability" {
		return syscall.ENODATA
	}
	return syscall.ENOTSUP
}

func (n *node) Listxattr(_ context.Context, dest []byte) (uint32, syscall.Errno) {
	var names []byte
	for _, name := range n.fs.ListXattr(n.vnode) {
		names = append(append(names, name...), 0)
	}
	return answer(names, dest)
}

func answer(value, dest []byte) (uint32, syscall.Errno) {
	const maxValue = 64 << 10
	size := len(value)
	if size > maxValue {
		return 0, syscall.E2BIG
	}
	if copy(dest, value) < size && len(dest) > 0 {
		return uint32(size), syscall.ERANGE
	}
	return uint32(size), 0
}

func (n *node) Setxattr(kernel context.Context, name string, value []byte, flags uint32) syscall.Errno {
	return n.call(kernel, func(ctx context.Context) error { return n.fs.SetXattr(ctx, n.vnode, name, value, flags, false) })
}

func (n *node) Removexattr(kernel context.Context, name string) syscall.Errno {
	return n.call(kernel, func(ctx context.Context) error { return n.fs.SetXattr(ctx, n.vnode, name, nil, 0, true) })
}
