package vfs

import (
	"context"
	"encoding/base64"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/fs/journal"
	"github.com/davfs/davfs/internal/fs/meta"
)

const (
	userPrefix = "user."
	// livePrefix marks the attributes that the server works out. They can be read but are not listed,
	// or every program that copies attributes would try to write them.
	livePrefix = "user.davfs."
)

// ListXattr returns the names of the stored attributes, with no request.
func (fs *FS) ListXattr(n *Node) (names []string) {
	fs.tree.mu.Lock()
	defer fs.tree.mu.Unlock()
	stored := n.meta()
	for _, name := range slices.Sorted(maps.Keys(n.dentry.xattrs)) {
		stored = stored.With(meta.Change{Xattr: n.dentry.xattrs[name]})
	}
	for _, name := range stored.Xattrs {
		names = append(names, userPrefix+name)
	}
	return names
}

// GetXattr returns an attribute's value.
func (fs *FS) GetXattr(ctx context.Context, n *Node, name string) ([]byte, error) {
	if live, ok := strings.CutPrefix(name, livePrefix); ok {
		value, err := fs.liveXattr(ctx, n, live)
		if err == nil && value == "" {
			err = syscall.ENODATA
		}
		return []byte(value), err
	}
	if !slices.Contains(fs.ListXattr(n), name) {
		return nil, syscall.ENODATA
	}
	if queued := get(fs.tree, func() *meta.Xattr { return n.dentry.xattrs[name[len(userPrefix):]] }); queued != nil {
		return queued.Value, nil
	}
	text, err := fs.property(ctx, n, meta.XattrProperty(name[len(userPrefix):]))
	if err != nil {
		return nil, err
	}
	value, err := base64.StdEncoding.DecodeString(strings.TrimSpace(text))
	if err != nil {
		return nil, fmt.Errorf("attribute %q is damaged on the server: %w", name, err)
	}
	return value, nil
}

func (fs *FS) property(ctx context.Context, n *Node, name davclient.Property) (string, error) {
	return ask(ctx, fs.resolver, n, func(ctx context.Context, path string) (string, error) {
		values, err := fs.client.Properties(ctx, path, name)
		return values[name], err
	})
}

func (fs *FS) liveXattr(ctx context.Context, n *Node, name string) (string, error) {
	fs.tree.mu.Lock()
	etag, onServer := n.res.ETag, n.onServer() && !n.removed()
	fs.tree.mu.Unlock()
	if !onServer {
		return "", nil
	}
	switch name {
	case "etag":
		return etag, nil
	case "content_type":
		return fs.property(ctx, n, davclient.Property{Space: "DAV:", Name: "getcontenttype"})
	case "creation_date":
		return fs.property(ctx, n, davclient.Property{Space: "DAV:", Name: "creationdate"})
	case "lock_owner":
		var owners []string
		found, err := ask(ctx, fs.resolver, n, fs.client.Locks)
		for _, lock := range found {
			owners = append(owners, lock.Owner)
		}
		return strings.Join(owners, "\n"), err
	case "quota_used", "quota_available":
		quota, err := fs.space.At(ctx, n)
		figure := quota.Used
		if name == "quota_available" {
			figure = quota.Available
		}
		if err != nil || figure < 0 {
			return "", err
		}
		return strconv.FormatInt(figure, 10), nil
	}
	return "", nil
}

// SetXattr stores an attribute, or removes it if remove is set. flags are setxattr(2)'s.
func (fs *FS) SetXattr(ctx context.Context, n *Node, name string, value []byte, flags uint32, remove bool) error {
	short, user := strings.CutPrefix(name, userPrefix)
	switch {
	case !user || !fs.client.Capabilities().Properties:
		return syscall.ENOTSUP
	case short == "":
		return syscall.EINVAL
	case strings.HasPrefix(name, livePrefix):
		return syscall.EPERM
	}
	if err := fs.calls.Admit(ctx); err != nil {
		return err
	}
	if err := fs.refreshForProps(ctx, n); err != nil {
		return err
	}
	exists, mustExist := slices.Contains(fs.ListXattr(n), name), remove || flags&unix.XATTR_REPLACE != 0
	switch {
	case exists && flags&unix.XATTR_CREATE != 0:
		return syscall.EEXIST
	case !exists && mustExist:
		return syscall.ENODATA
	}
	change := meta.Change{Xattr: &meta.Xattr{Name: davpath.Bytes(short), Value: slices.Clone(value), Remove: remove}}
	return fs.space.Explain(ctx, n, 0, fs.calls.Confirmed(ctx, func(awaited bool) (err error) {
		if awaited {
			err = fs.calls.UnlessOffline(ctx, func(ctx context.Context) error { return fs.files.deliverNew(ctx, n) })
		} else if n.kind == syscall.S_IFREG && get(fs.tree, n.isNew) {
			err = fs.files.save(ctx, n, false)
		}
		if err != nil {
			return err
		}
		return fs.queue.perform(ctx, []*Node{n}, func() (*journal.Entry, error) {
			if n.removed() {
				return nil, syscall.ENOENT
			}
			props := journal.Change{Op: journal.Props, Path: n.path(), Dir: n.IsDir(), Target: n.ref(), Awaited: awaited, Meta: change}
			return fs.queue.submitProps(fs.calls.Submitter(ctx), n, props, n.overrides())
		})
	}))
}
