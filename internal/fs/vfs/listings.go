package vfs

import (
	"cmp"
	"slices"

	"github.com/davfs/davfs/cache"
	"github.com/davfs/davfs/internal/base/davpath"
)

// The listings on disk say what the server had. They go by the paths that the mount shows, as cached
// content does, and the journal's queue is laid over them as over any listing.

// install makes a listing the folder's own, and drops the updates that it covers.
func (t *tree) install(dir *Node, listing *cache.Listing) {
	old := t.listings.Get(dir.id)
	if old != nil && old.Time.After(listing.Time) {
		return
	}
	t.listings.Put(dir.id, listing)
	dir.folder.stats = 0
	dir.epoch.Add(1)
	for name, u := range dir.folder.updates {
		hidden := u.dentry != nil && t.unlisted(name)
		if !hidden && !u.outranks(listing.Time) {
			delete(dir.folder.updates, name)
		}
	}
	if !dir.isCurrent() {
		return
	}
	t.events.listed.publish(listed{dir, old, listing})
	t.findRenames(dir, old, listing)
	t.stored.Put(dir.path(), listing)
	for name := range dir.folder.updates {
		t.storeName(dirName{dir, name})
	}
}

// storeName puts the update for a name on disk, if the server has confirmed it.
func (t *tree) storeName(at dirName) {
	if at.dir == nil || !at.dir.isCurrent() {
		return
	}
	switch u := at.dir.folder.updates[at.name]; {
	case u == nil || u.pending:
	case u.dentry == nil:
		t.stored.Set(at.dir.path(), at.name, nil)
	case u.node() != nil && !u.node().isNew() && u.node().renames == 0:
		res := u.node().res
		res.Name = at.name
		t.stored.Set(at.dir.path(), at.name, &res)
	}
}

// moveCached has the cached content and the listings on disk follow a rename.
func (t *tree) moveCached(m Move) {
	t.content.Cache.Move(m.From, m.To, m.Folder)
	if m.Folder {
		t.stored.Move(m.From, m.To)
	}
}

func (t *tree) findRenames(dir *Node, old, now *cache.Listing) {
	if old == nil {
		return
	}
	gone := map[string]string{} // names by id
	for _, m := range old.Members {
		if m.ID != "" && now.Find(m.Name) == nil {
			gone[m.ID] = m.Name
		}
	}
	for _, m := range now.Members {
		if name, renamed := gone[m.ID]; renamed {
			t.events.Found.publish(Move{davpath.Join(dir.path(), name), davpath.Join(dir.path(), m.Name), m.Dir})
		}
	}
}

// members lays a folder's updates over a listing.
func (t *tree) members(dir *Node, listing *cache.Listing) []cache.Member {
	overridden := map[string]bool{}
	var added []cache.Member
	for name, u := range dir.folder.updates {
		void := u.dentry != nil && u.node() == nil
		covered := !u.outranks(listing.Time) && !t.unlisted(name)
		if covered || void {
			continue
		}
		overridden[name] = true
		if u.dentry != nil {
			res := u.node().res
			res.Name = name
			added = append(added, cache.Member{Position: cache.Position(name), Resource: &res})
		}
	}
	if len(overridden) == 0 {
		return listing.Members
	}
	members := slices.DeleteFunc(slices.Clone(listing.Members), func(m cache.Member) bool { return overridden[m.Name] })
	members = append(members, added...)
	slices.SortFunc(members, func(a, b cache.Member) int { return cmp.Compare(a.Position, b.Position) })
	return members
}

// folderSize is about how many names dir has, or 0 if that is not known.
func (t *tree) folderSize(dir *Node) int {
	if listing := t.listings.Get(dir.id); listing != nil {
		return len(listing.Members) + len(dir.folder.updates)
	}
	if dir.onServer() {
		return 0
	}
	return len(dir.folder.updates)
}
