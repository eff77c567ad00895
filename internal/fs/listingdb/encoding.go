package listingdb

import (
	"encoding/binary"
	"hash/crc32"
	"time"

	"github.com/davfs/davfs/davclient"
)

// use is when a folder was last stored, and what it costs.
type use struct{ at, cost int64 }

func (u use) bytes() []byte { return binary.AppendVarint(binary.AppendVarint(nil, u.at), u.cost) }

func parseUse(value []byte) use {
	r := reader{rest: value}
	return use{at: r.number(), cost: r.number()}
}

func flags(r *davclient.Resource) [6]*bool {
	return [...]*bool{&r.Dir, &r.Executable, &r.ReadOnly, &r.Placeholder, &r.Mislisted, &r.Unsettled}
}

func appendResource(to []byte, r *davclient.Resource) []byte {
	for _, text := range [...]string{r.Name, r.ETag, r.ID, r.Meta} {
		to = append(binary.AppendVarint(to, int64(len(text))), text...)
	}
	var bits int64
	for i, flag := range flags(r) {
		if *flag {
			bits |= 1 << i
		}
	}
	for _, number := range [...]int64{r.Size, r.ModTime.Unix(), int64(r.ModTime.Nanosecond()), bits} {
		to = binary.AppendVarint(to, number)
	}
	return to
}

// seal adds a checksum, which bbolt has only for its own first pages.
func seal(value []byte) []byte {
	return binary.LittleEndian.AppendUint32(value, crc32.ChecksumIEEE(value))
}

// parseResources reads a sealed value. The result shares no memory with it.
func parseResources(value []byte) ([]davclient.Resource, error) {
	end := len(value) - crc32.Size
	if end < 0 || binary.LittleEndian.Uint32(value[end:]) != crc32.ChecksumIEEE(value[:end]) {
		return nil, errDamaged
	}
	var all []davclient.Resource
	r := reader{rest: value[:end]}
	for len(r.rest) > 0 {
		res := davclient.Resource{Name: r.text(), ETag: r.text(), ID: r.text(), Meta: r.text(), Size: r.number()}
		res.ModTime = time.Unix(r.number(), r.number()).UTC()
		bits := r.number()
		for i, flag := range flags(&res) {
			*flag = bits&(1<<i) != 0
		}
		all = append(all, res)
	}
	if r.failed {
		return nil, errDamaged
	}
	return all, nil
}

type reader struct {
	rest   []byte
	failed bool
}

func (r *reader) number() int64 {
	number, n := binary.Varint(r.rest)
	if n <= 0 {
		r.rest, r.failed = nil, true
		return 0
	}
	r.rest = r.rest[n:]
	return number
}

func (r *reader) text() string {
	n := r.number()
	if n < 0 || n > int64(len(r.rest)) {
		r.rest, r.failed = nil, true
		return ""
	}
	text := string(r.rest[:n])
	r.rest = r.rest[n:]
	return text
}
