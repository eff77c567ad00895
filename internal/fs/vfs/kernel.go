package vfs

import "strings"

// Kernel is the kernel's side of a Node.
//
// There is no way to drop a name: the kernel makes that wait for the folder, and a daemon that is
// killed while it waits can never exit. So the kernel is not let remember misses either.
type Kernel interface {
	// ForgetAttrs drops the attributes that the kernel remembers. It does not block.
	ForgetAttrs()
}

// Bind returns the node's Kernel, which create makes the first time.
func (fs *FS) Bind(n *Node, create func() Kernel) Kernel {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if n.kernel == nil {
		n.kernel = create()
		delete(fs.unbound, n)
	}
	return n.kernel
}

// Epoch changes when what the kernel has cached of the node's content, or members, is out of date.
func (fs *FS) Epoch(n *Node) uint64 { return get(fs, func() uint64 { return n.epoch }) }

// forgetAttrs makes the kernel's next use of the node ask us. If its name leads elsewhere by then, it
// gets ESTALE and looks the name up again. It is called with mu.
func (fs *FS) forgetAttrs(n *Node) {
	if n != nil && n.kernel != nil && fs.ctx.Err() == nil {
		n.kernel.ForgetAttrs()
	}
}

// invalidatePath invalidates everything at and below a path that was changed behind the tree's back.
func (fs *FS) invalidatePath(path string) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	fs.room.Invalidate()
	fs.finder.Touch(path)
	dir := fs.root
	for name, rest, more := strings.Cut(path, "/"); path != ""; name, rest, more = strings.Cut(rest, "/") {
		n := dir.child(name)
		if !more || n == nil || n.folder == nil {
			fs.invalidateName(dir, name)
			fs.invalidateTree(n)
			return
		}
		dir = n
	}
}

// invalidateTree invalidates all that is below n, if that is a folder.
func (fs *FS) invalidateTree(n *Node) {
	if n == nil || n.folder == nil {
		return
	}
	n.expire()
	for _, p := range n.folder.children.Live() {
		fs.forgetAttrs(p.current)
		fs.invalidateTree(p.current)
	}
}
