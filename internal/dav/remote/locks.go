package remote

import (
	"context"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/dav/davxml"
	"github.com/davfs/davfs/internal/dav/transport"
)

// ValidToken reports whether a lock's token can be sent in a header.
func ValidToken(token string) bool {
	return token != "" && len(token) <= davxml.MaxETag &&
		!strings.ContainsFunc(token, func(r rune) bool { return r <= ' ' || r == 0x7f || r == '<' || r == '>' })
}

const (
	maxLocks     = 100_000
	maxLockOwner = 1024
	lockProperty = "<D:lockdiscovery/>"
)

// Locks returns the locks on a resource, including those of folders that cover it.
func (rd *Reader) Locks(ctx context.Context, path string) ([]Lock, error) {
	return transport.RetryValue(ctx, rd.wire, func() ([]Lock, error) { return rd.LocksOnce(ctx, path) })
}

// LocksOnce makes one attempt to list the locks on a path.
func (rd *Reader) LocksOnce(ctx context.Context, path string) (locks []Lock, err error) {
	err = rd.findSelf(ctx, path, lockProperty, func(_ *transport.Response, e davxml.Entry) {
		locks = rd.ActiveLocks(e.Property(davxml.DAVSpace, "lockdiscovery"), path)
	})
	return locks, err
}

// MemberLocks returns the locks on a folder and on its members, each once.
func (rd *Reader) MemberLocks(ctx context.Context, path string) ([]Lock, error) {
	return transport.RetryValue(ctx, rd.wire, func() ([]Lock, error) {
		target, err := rd.Locate(ctx, path, true)
		if err != nil {
			return nil, err
		}
		var locks []Lock
		seen := map[string]int{}
		_, err = rd.wire.Multistatus(ctx, transport.NewPropfind(path, target, transport.DepthMembers, lockProperty), func(_ *transport.Response, e davxml.Entry) error {
			member, ok := rd.paths.PathOfHref(e.Href())
			if parent, _ := davpath.Split(member); !ok || (member != path && parent != path) {
				return nil
			}
			for _, lock := range rd.ActiveLocks(e.Property(davxml.DAVSpace, "lockdiscovery"), member) {
				// A folder's lock shows on every member, and not every server says where it is rooted.
				key := lock.Token
				if key == "" {
					key = lock.Path + "\x00" + lock.Owner
				}
				if i, again := seen[key]; !again {
					seen[key], locks = len(locks), append(locks, lock)
				} else if len(lock.Path) < len(locks[i].Path) {
					locks[i] = lock
				}
			}
			if len(locks) > maxLocks {
				return davxml.Bad("more than " + strconv.Itoa(maxLocks) + " locks in one folder")
			}
			return nil
		})
		slices.SortStableFunc(locks, func(a, b Lock) int { return strings.Compare(a.Path, b.Path) })
		return locks, err
	})
}

// ActiveLocks reads the lockdiscovery of the resource at path.
func (rd *Reader) ActiveLocks(discovery davxml.Element, path string) []Lock {
	var locks []Lock
	for active := range discovery.Children() {
		if !active.Is("activelock") {
			continue
		}
		owner := active.Child("owner").Trimmed()
		lock := Lock{
			Path:    path,
			Owner:   string(owner[:min(len(owner), maxLockOwner)]),
			Timeout: parseLockTimeout(active.Child("timeout").Text()),
			Shared:  active.Child("lockscope").Find("shared").Exists(),
			Deep:    strings.EqualFold(active.Child("depth").Text(), transport.DepthTree),
		}
		if token := strings.Trim(active.Child("locktoken").Text(), "<>"); ValidToken(token) {
			lock.Token = token
		}
		if href := active.Child("lockroot").Text(); href != "" {
			if root, ok := rd.paths.PathOfHref(href); ok && davpath.Within(path, root) {
				lock.Path = root
			}
		}
		locks = append(locks, lock)
	}
	return locks
}

// parseLockTimeout returns 0 for a lock without end, which rclone writes as Second-0.
func parseLockTimeout(text string) time.Duration {
	seconds, err := strconv.ParseUint(strings.TrimPrefix(strings.ToLower(text), "second-"), 10, 32)
	if err != nil {
		return 0
	}
	return time.Duration(seconds) * time.Second
}
