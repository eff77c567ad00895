package owners

import "slices"

// Access is a set of the permissions that a mode gives.
type Access uint32

// The permissions.
const (
	Search Access = 1 << iota
	Write
	Read
)

// User is someone other than root, as the kernel knows them.
type User struct {
	UID    uint32
	Groups []uint32
}

// May reports whether a file with that mode and owner gives u all of want.
func (u User) May(want Access, mode, uid, gid uint32) bool {
	switch {
	case u.UID == uid:
		mode >>= 6
	case slices.Contains(u.Groups, gid):
		mode >>= 3
	}
	return Access(mode)&want == want
}
