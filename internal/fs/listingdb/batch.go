package listingdb

import (
	"bytes"
	"cmp"
	"errors"
	"slices"
	"strings"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/davfs/davfs/cache"
	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/davpath"
)

const (
	aboutBucket, identityKey = "about", "identity"
	// listingsBucket has each folder's members as last listed.
	listingsBucket = "listings"
	// namesBucket has what was learned of single names since, so that a save does not rewrite a large listing.
	namesBucket = "names"
	// usesBucket has a use for each folder in the other two.
	usesBucket = "uses"
	// useResolution is how far a folder's time of use may lag, to spare writes.
	useResolution = time.Hour
)

// folderKey is also the prefix of every key for what is below the folder.
func folderKey(folder string) []byte {
	if folder == "" {
		return []byte("/")
	}
	return []byte("/" + folder + "/")
}

func folderOf(key []byte) string { return strings.Trim(string(key), "/") }

func nameKey(folder, name string) []byte { return append(append(folderKey(folder), 0), name...) }

// cost allows for bbolt's header, and for its pages being half full.
func cost(key, value []byte) int64 { return int64(2 * (16 + len(key) + len(value))) }

// batch is one transaction.
type batch struct {
	listings, names, uses *bolt.Bucket
	kept                  *keptSet
	used                  int64
	changed               bool
}

func newBatch(tx *bolt.Tx) *batch {
	return &batch{listings: tx.Bucket([]byte(listingsBucket)), names: tx.Bucket([]byte(namesBucket)), uses: tx.Bucket([]byte(usesBucket))}
}

// keys returns copies of the keys with a prefix, since a bucket must not change under a cursor.
func keys(bucket *bolt.Bucket, prefix []byte) (found [][]byte) {
	c := bucket.Cursor()
	for key, _ := c.Seek(prefix); key != nil && bytes.HasPrefix(key, prefix); key, _ = c.Next() {
		found = append(found, bytes.Clone(key))
	}
	return found
}

func (b *batch) get(folder string) (members []davclient.Resource, whole bool, err error) {
	if value := b.listings.Get(folderKey(folder)); value != nil {
		if members, err = parseResources(value); err != nil {
			return nil, false, err
		}
		whole = true
	}
	prefix, replaced := nameKey(folder, ""), map[string]bool{}
	var newer []davclient.Resource
	for _, key := range keys(b.names, prefix) {
		oneOrNone, err := parseResources(b.names.Get(key))
		if err != nil {
			return nil, false, err
		}
		name := string(key[len(prefix):])
		for _, res := range oneOrNone {
			if res.Name != name {
				return nil, false, errDamaged
			}
		}
		replaced[name], newer = true, append(newer, oneOrNone...)
	}
	members = slices.DeleteFunc(members, func(r davclient.Resource) bool { return replaced[r.Name] })
	return append(members, newer...), whole, nil
}

func (b *batch) put(folder string, listing *cache.Listing) error {
	var value []byte
	for _, m := range listing.Members {
		value = appendResource(value, m.Resource)
	}
	key := folderKey(folder)
	value = seal(value)
	if old := b.listings.Get(key); !bytes.Equal(old, value) {
		b.changed = true
		if err := errors.Join(b.removeVanished(folder, old, listing), b.listings.Put(key, value)); err != nil {
			return err
		}
	}
	return errors.Join(b.removeNames(folder), b.setCost(folder, func(int64) int64 { return cost(key, value) + cost(key, nil) }))
}

// removeVanished drops what is below the folders that a listing no longer has.
func (b *batch) removeVanished(folder string, old []byte, listing *cache.Listing) error {
	if old == nil {
		return nil
	}
	members, _ := parseResources(old) // a damaged value is about to be replaced
	for _, was := range members {
		if !was.Dir {
			continue
		}
		if now := listing.Find(was.Name); now == nil || !now.Dir {
			if err := b.removeTree(davpath.Join(folder, was.Name)); err != nil {
				return err
			}
		}
	}
	return nil
}

func (b *batch) set(folder, name string, resource []byte) error {
	key, value := nameKey(folder, name), seal(slices.Clip(resource))
	old := b.names.Get(key)
	if bytes.Equal(old, value) {
		return nil
	}
	growth := cost(key, value)
	if old != nil {
		growth -= cost(key, old)
	}
	b.changed = true
	return errors.Join(b.names.Put(key, value), b.setCost(folder, func(old int64) int64 { return old + growth }))
}

func (b *batch) removeNames(folder string) error {
	for _, key := range keys(b.names, nameKey(folder, "")) {
		b.changed = true
		if err := b.names.Delete(key); err != nil {
			return err
		}
	}
	return nil
}

// setCost also marks the folder as used now.
func (b *batch) setCost(folder string, from func(old int64) int64) error {
	key := folderKey(folder)
	old := parseUse(b.uses.Get(key))
	now := use{at: time.Now().UnixNano(), cost: from(old.cost)}
	if now.cost == old.cost && time.Duration(now.at-old.at).Abs() < useResolution {
		return nil
	}
	b.charge(folder, now.cost-old.cost)
	return b.uses.Put(key, now.bytes())
}

func (b *batch) charge(folder string, bytes int64) {
	b.changed = true
	if !b.kept.has(folder) {
		b.used += bytes
	}
}

func (b *batch) remove(folder string) error {
	key := folderKey(folder)
	b.charge(folder, -parseUse(b.uses.Get(key)).cost)
	return errors.Join(b.removeNames(folder), b.listings.Delete(key), b.uses.Delete(key))
}

func (b *batch) removeTree(root string) error {
	for _, key := range keys(b.uses, folderKey(root)) {
		if err := b.remove(folderOf(key)); err != nil {
			return err
		}
	}
	return nil
}

func (b *batch) move(from, to string) error {
	if err := b.removeTree(to); err != nil {
		return err
	}
	prefix := folderKey(from)
	for _, key := range keys(b.uses, prefix) {
		folder, cost := folderOf(key), parseUse(b.uses.Get(key)).cost
		b.charge(folder, -cost)
		b.charge(davpath.Moved(folder, from, to), cost)
	}
	for _, bucket := range []*bolt.Bucket{b.listings, b.names, b.uses} {
		for _, key := range keys(bucket, prefix) {
			value := bytes.Clone(bucket.Get(key))
			if err := errors.Join(bucket.Delete(key), bucket.Put(append(folderKey(to), key[len(prefix):]...), value)); err != nil {
				return err
			}
		}
	}
	return nil
}

func (b *batch) count() error {
	b.used = 0
	return b.uses.ForEach(func(key, value []byte) error {
		if !b.kept.has(folderOf(key)) {
			b.used += parseUse(value).cost
		}
		return nil
	})
}

// evict removes the folders that were used longest ago. It goes well below the limit, since it
// must look at them all.
func (b *batch) evict(limit int64) error {
	if b.used <= limit {
		return nil
	}
	// A folder counts as used whenever one below it is, which could not be reached without it.
	var folders []string
	usedAt := map[string]int64{}
	err := b.uses.ForEach(func(key, value []byte) error {
		folder, use := folderOf(key), parseUse(value)
		if b.kept.has(folder) {
			return nil
		}
		if use.cost > limit {
			use.at = 0 // or all the others would go first, in vain
		}
		folders, usedAt[folder] = append(folders, folder), use.at
		for parent := range davpath.Ancestors(folder) {
			if at := usedAt[parent]; at != 0 {
				usedAt[parent] = max(at, use.at)
			}
		}
		return nil
	})
	slices.SortFunc(folders, func(x, y string) int { return cmp.Or(cmp.Compare(usedAt[x], usedAt[y]), len(y)-len(x)) })
	for ; err == nil && len(folders) > 0 && b.used > limit-limit/8; folders = folders[1:] {
		err = b.remove(folders[0])
	}
	return err
}
