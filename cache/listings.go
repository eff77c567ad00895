// Package cache holds what can be fetched again: folder listings in memory, and file content in
// sparse local files. Nothing here is ever the only copy.
package cache

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"
	"unsafe"

	"github.com/cespare/xxhash/v2"
	"github.com/dgraph-io/ristretto/v2"

	"github.com/davfs/davfs/davclient"
)

// Listing is a folder's members at one time. It must not be changed.
type Listing struct {
	// Time is when the request was sent, so the listing shows every change made before it.
	Time time.Time
	// Members are in the order of Position.
	Members []Member
}

// Member is one entry of a Listing.
type Member struct {
	Position uint64
	*davclient.Resource
}

// Position orders a folder's names. It depends on the name alone, so it stays a valid place to
// resume reading the folder whatever is added or removed. Values below 3 are left free.
func Position(name string) uint64 { return max(3, xxhash.Sum64String(name)>>1) }

// NewListing makes a listing that keeps members.
func NewListing(asked time.Time, members []davclient.Resource) *Listing {
	listing := &Listing{Time: asked, Members: make([]Member, len(members))}
	for i := range members {
		listing.Members[i] = Member{Position(members[i].Name), &members[i]}
	}
	slices.SortFunc(listing.Members, func(a, b Member) int { return a.compare(b.Position, b.Name) })
	return listing
}

func (m Member) compare(position uint64, name string) int {
	if m.Position != position {
		return cmp.Compare(m.Position, position)
	}
	return strings.Compare(m.Name, name)
}

// Find returns the member of that name, or nil.
func (l *Listing) Find(name string) *davclient.Resource {
	position := Position(name)
	i, found := slices.BinarySearchFunc(l.Members, name, func(m Member, name string) int { return m.compare(position, name) })
	if !found {
		return nil
	}
	return l.Members[i].Resource
}

func (l *Listing) bytes() int64 {
	const overhead, perMember = 512, unsafe.Sizeof(Member{}) + unsafe.Sizeof(davclient.Resource{})
	total := overhead
	for _, m := range l.Members {
		total += int(perMember) + len(m.Name) + len(m.ETag) + len(m.Meta)
	}
	return int64(total)
}

// Listings keeps listings by folder id, within a memory budget. Callers judge their age.
type Listings struct {
	// mu makes Put visible at once and in order, which ristretto alone does not.
	mu    sync.RWMutex
	store *ristretto.Cache[uint64, *Listing]
	// The latest listing that the store refused is kept too, since it is about to be used.
	refusedID uint64
	refused   *Listing
}

// NewListings makes a cache of about that many bytes.
func NewListings(bytes int64) (*Listings, error) {
	store, err := ristretto.NewCache(&ristretto.Config[uint64, *Listing]{NumCounters: 1 << 16, MaxCost: bytes, BufferItems: 64})
	if err != nil {
		return nil, fmt.Errorf("listing cache: %w", err)
	}
	return &Listings{store: store}, nil
}

// Get returns the folder's listing, or nil.
func (c *Listings) Get(folder uint64) *Listing {
	c.mu.RLock()
	defer c.mu.RUnlock()
	if c.refused != nil && c.refusedID == folder {
		return c.refused
	}
	listing, _ := c.store.Get(folder)
	return listing
}

// Put replaces the folder's listing; nil removes it.
func (c *Listings) Put(folder uint64, listing *Listing) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.refusedID == folder {
		c.refused = nil
	}
	// An update in place would not make room for a larger listing.
	c.store.Del(folder)
	if listing == nil {
		return
	}
	c.store.Set(folder, listing, listing.bytes())
	c.store.Wait()
	if _, stored := c.store.Get(folder); !stored {
		c.refusedID, c.refused = folder, listing
	}
}

// Close frees the cache. Later calls find nothing.
func (c *Listings) Close() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.store.Close()
}
