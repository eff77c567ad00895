package volume

import (
	"cmp"
	"context"
	"log/slog"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/disk"
	"github.com/davfs/davfs/internal/base/task"
	"github.com/davfs/davfs/internal/fs/journal"
)

// Options configures a mount.
type Options struct {
	// StateDir holds what the server has not confirmed, and CacheDir what can be fetched again.
	StateDir, CacheDir string
	// Identity is the URL and user that the state belongs to.
	Identity              string
	CacheSize, MaxBacklog int64
	UID, GID              uint32
	FileMode, DirMode     uint32
	// OwnersFile holds the owners that this machine remembers. By default it is in StateDir.
	OwnersFile string
	// AllowOther is whether the kernel lets other users in. StoreOwners sends numeric ids to the
	// server, and believes them. FolderGroups gives new files their folder's group.
	AllowOther, StoreOwners, FolderGroups bool

	ReadOnly, Writeback, UseLocks, Symlinks, PartialUpdates bool
	// NoPrefetch turns off all fetching ahead. MaxConns is the client's, and sets how much is guessed at once.
	NoPrefetch bool
	MaxConns   int
	// FollowAppends lets descriptors carry on into what others append.
	FollowAppends bool

	LockOwner                                     string
	LockTimeout, FileRefresh, DirRefresh, Timeout time.Duration
	// Inode32 keeps inode numbers within 32 bits.
	Inode32 bool
	// Disk holds the journal. By default it is the local one.
	Disk   disk.Disk
	Logger *slog.Logger
	// ExtraQuota, if set, gives limits from outside WebDAV.
	ExtraQuota func(context.Context) (bytes, files davclient.Quota, ok bool)
	// OnQuota, if set, is told of each quota reading.
	OnQuota func(path string, quota davclient.Quota)
	// OnOutcome, if set, is told how each change ends.
	OnOutcome func(journal.Outcome)
	// OnPanic, if set, is told of a panic in background work. Only Abandon may follow.
	OnPanic task.OnPanic
}

func (o Options) withDefaults() Options {
	o.Logger = cmp.Or(o.Logger, slog.Default())
	o.CacheSize, o.MaxBacklog, o.MaxConns = cmp.Or(o.CacheSize, 1<<30), cmp.Or(o.MaxBacklog, 1<<30), cmp.Or(o.MaxConns, 16)
	o.Timeout, o.LockTimeout = cmp.Or(o.Timeout, time.Minute), cmp.Or(o.LockTimeout, 5*time.Minute)
	return o
}
