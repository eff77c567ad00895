package davclient

import (
	"context"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/davfs/davfs/internal/base/davpath"
)

const (
	maxLocks     = 100_000
	maxLockOwner = 1024
	lockProperty = "<D:lockdiscovery/>"
)

// Locks returns the locks on a resource, including those of folders that cover it.
func (c *Client) Locks(ctx context.Context, path string) ([]Lock, error) {
	return retryValue(ctx, c, func() ([]Lock, error) { return c.locksOnce(ctx, path) })
}

func (c *Client) locksOnce(ctx context.Context, path string) (locks []Lock, err error) {
	err = c.findSelf(ctx, path, lockProperty, func(_ *response, e entry) {
		locks = c.activeLocks(e.property(davSpace, "lockdiscovery"), path)
	})
	return locks, err
}

// MemberLocks returns the locks on a folder and on its members, each once.
func (c *Client) MemberLocks(ctx context.Context, path string) ([]Lock, error) {
	return retryValue(ctx, c, func() ([]Lock, error) {
		target, err := c.locate(ctx, path, true)
		if err != nil {
			return nil, err
		}
		var locks []Lock
		seen := map[string]int{}
		_, err = c.multistatus(ctx, newPropfind(path, target, depthMembers, lockProperty), func(_ *response, e entry) error {
			member, ok := c.pathOfHref(e.href())
			if parent, _ := davpath.Split(member); !ok || (member != path && parent != path) {
				return nil
			}
			for _, lock := range c.activeLocks(e.property(davSpace, "lockdiscovery"), member) {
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
				return badXML("more than " + strconv.Itoa(maxLocks) + " locks in one folder")
			}
			return nil
		})
		slices.SortStableFunc(locks, func(a, b Lock) int { return strings.Compare(a.Path, b.Path) })
		return locks, err
	})
}

// activeLocks reads the lockdiscovery of the resource at path.
func (c *Client) activeLocks(discovery element, path string) []Lock {
	var locks []Lock
	for active := range discovery.children() {
		if !active.is("activelock") {
			continue
		}
		owner := active.child("owner").trimmed()
		lock := Lock{
			Path:    path,
			Owner:   string(owner[:min(len(owner), maxLockOwner)]),
			Timeout: parseLockTimeout(active.child("timeout").text()),
			Shared:  active.child("lockscope").find("shared").exists(),
			Deep:    strings.EqualFold(active.child("depth").text(), depthTree),
		}
		if token := strings.Trim(active.child("locktoken").text(), "<>"); validToken(token) {
			lock.Token = token
		}
		if href := active.child("lockroot").text(); href != "" {
			if root, ok := c.pathOfHref(href); ok && davpath.Within(path, root) {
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
