package doctor

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/fs/vfs"
	"github.com/davfs/davfs/internal/fs/volume"
	"github.com/davfs/davfs/internal/mount/daemon"
)

// The names have a space, which some servers get wrong in a header.
const (
	document  = "a document.txt"
	temporary = "a document.tmp"
)

// trial does in the scratch folder what programs do, through the file system that a mount runs.
type trial struct {
	fs     *volume.Volume
	path   string
	folder *vfs.Node
}

// tryAsAMount makes the scratch folder and works in it.
func (s *scratch) tryAsAMount(ctx context.Context) error {
	local, err := os.MkdirTemp("", "davfs-doctor-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(local)
	options := s.conn.Options(daemon.Folders{State: filepath.Join(local, "state"), Cache: filepath.Join(local, "cache")}, s.logger())
	// Each call is to bring the server's answer.
	options.Writeback, options.ReadOnly = false, false
	fs, err := volume.Open(s.client, options)
	if err != nil {
		return err
	}
	err = (&trial{fs: fs, path: s.dir}).run(ctx)
	return cmp.Or(err, fs.Close(ctx))
}

func (t *trial) run(ctx context.Context) error {
	const first, second, third = "the first version\n", "the second one\n", "the third and last version\n"
	for _, step := range []struct {
		what   string
		do     func() error
		leaves map[string]string
	}{
		{"making a folder", func() error { return t.makeFolder(ctx) }, nil},
		{"saving a new file", func() error { return t.create(ctx, document, first) }, map[string]string{document: first}},
		{"overwriting a file", func() error { return t.overwrite(ctx, document, second) }, map[string]string{document: second}},
		{"renaming over a file", func() error { return t.replace(ctx, document, third) }, map[string]string{document: third}},
		{"removing a file", func() error { return t.fs.Remove(ctx, t.folder, document, false) }, nil},
	} {
		err := step.do()
		if err == nil {
			err = t.compare(ctx, step.leaves)
		}
		if err != nil {
			return fmt.Errorf("%s: %w", step.what, err)
		}
	}
	return nil
}

func (t *trial) makeFolder(ctx context.Context) error {
	entry, err := t.fs.Mkdir(ctx, t.fs.Root(), t.path, 0o755)
	t.folder = entry.Node
	return err
}

func (t *trial) create(ctx context.Context, name, content string) error {
	_, file, err := t.fs.Create(ctx, t.folder, name, syscall.O_WRONLY|syscall.O_CREAT|syscall.O_EXCL, 0o644)
	if err != nil {
		return err
	}
	return save(ctx, file, content)
}

func (t *trial) overwrite(ctx context.Context, name, content string) error {
	entry, err := t.fs.Lookup(ctx, t.folder, name)
	if err != nil || entry.Node == nil {
		return cmp.Or(err, error(syscall.ENOENT))
	}
	file, err := t.fs.Open(ctx, entry.Node, syscall.O_WRONLY|syscall.O_TRUNC, true)
	if err != nil {
		return err
	}
	return save(ctx, file, content)
}

func (t *trial) replace(ctx context.Context, name, content string) error {
	if err := t.create(ctx, temporary, content); err != nil {
		return err
	}
	return t.fs.Rename(ctx, t.folder, temporary, t.folder, name, false)
}

func save(ctx context.Context, file *vfs.Handle, content string) error {
	defer file.Release(ctx)
	process := uint32(os.Getpid())
	if err := file.Write(ctx, []byte(content), 0, process); err != nil {
		return err
	}
	return file.Close(ctx, process, func() bool { return true })
}

// compare reads the folder from the server, past the file system's caches.
func (t *trial) compare(ctx context.Context, want map[string]string) error {
	client := t.fs.Client()
	_, members, err := client.List(ctx, t.path)
	if err != nil {
		return err
	}
	// A name that is gone may be listed until its lock is released.
	members = slices.DeleteFunc(members, func(r davclient.Resource) bool { return r.Placeholder })
	stored := map[string]string{}
	for _, member := range members {
		var content strings.Builder
		if err := client.Get(ctx, t.path+"/"+member.Name, member, 0, min(member.Size, 4096), &content); err != nil {
			return err
		}
		stored[member.Name] = content.String()
	}
	if !maps.Equal(stored, want) {
		return fmt.Errorf("the server reported success, but holds %q in place of %q", stored, want)
	}
	return nil
}
