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
	return get(fs.tree, func() Kernel {
		if n.kernel == nil {
			n.kernel = create()
			delete(fs.tree.unbound, n)
		}
		return n.kernel
	})
}

// Epoch changes when what the kernel has cached of the node's content, or members, is out of date.
func (fs *FS) Epoch(n *Node) uint64 { return get(fs.tree, n.epoch.Load) }

// Invalidate makes the mount ask again about everything at and below a path that was changed behind its back.
func (fs *FS) Invalidate(path string) { fs.tree.locked(func() { fs.tree.invalidatePath(path) }) }

// forgetAttrs makes the kernel's next use of the node ask us. If its name leads elsewhere by then, it
// gets ESTALE and looks the name up again.
func (t *tree) forgetAttrs(n *Node) {
	if n != nil && n.kernel != nil && !t.calls.Cancelled() {
		n.kernel.ForgetAttrs()
	}
}

// markStale gives up our idea of what n's name leads to. The next lookup asks the server, and
// descriptors keep n.
func (t *tree) markStale(n *Node) {
	d := n.dentry
	if !n.isCurrent() || d.parent == nil {
		return
	}
	d.current = nil
	t.forgetAttrs(n)
	if !n.onServer() || n.IsDir() {
		t.detach(d)
	}
	t.invalidateName(d.parent, d.name)
}

// invalidateName makes the next use of a name ask the server.
func (t *tree) invalidateName(dir *Node, name string) {
	if u := dir.folder.updates[name]; u != nil && !u.pending && u.node() == nil {
		delete(dir.folder.updates, name)
	}
	dir.expire()
	t.forgetAttrs(dir)
	t.forgetAttrs(dir.child(name))
}

func (t *tree) invalidatePath(path string) {
	t.events.Changed.publish(path)
	dir := t.root
	for name, rest, more := strings.Cut(path, "/"); path != ""; name, rest, more = strings.Cut(rest, "/") {
		n := dir.child(name)
		if !more || n == nil || !n.IsDir() {
			t.invalidateName(dir, name)
			t.invalidateTree(n)
			return
		}
		dir = n
	}
}

// invalidateTree invalidates all that is below n, if that is a folder.
func (t *tree) invalidateTree(n *Node) {
	if n == nil || !n.IsDir() {
		return
	}
	n.expire()
	for _, d := range n.folder.children.Live() {
		t.forgetAttrs(d.current)
		t.invalidateTree(d.current)
	}
}
