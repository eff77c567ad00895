// Package account finds users and groups. Without cgo, os/user knows only those in /etc, and
// not those of LDAP, SSSD or systemd.
package account

import (
	"cmp"
	"errors"
	"os"
	"sync"
)

// ErrUnknown means that no source has the name.
var ErrUnknown = errors.New("unknown to this system")

// User is a local or network account.
type User struct {
	Name string
	UID  uint32
	Home string
}

// UserNamed finds a user by name.
func UserNamed(name string) (User, error) { return userOf(system().byName(users, name)) }

// GroupNamed finds the id of a group.
func GroupNamed(name string) (gid uint32, err error) {
	found, err := system().byName(groups, name)
	return found.id, err
}

// Self returns the user that this process runs as.
func Self() (User, error) { return self() }

// self asks once, so that a name service that hangs is waited for once.
var self = sync.OnceValues(func() (User, error) {
	return userOf(system().byID(users, uint32(os.Geteuid())))
})

// OwnName is the name of [Self]. A container may run as an id that has none, and set only $USER.
func OwnName() string {
	me, _ := Self()
	return cmp.Or(me.Name, os.Getenv("USER"))
}

func userOf(e entry, err error) (User, error) {
	if err != nil {
		return User{}, err
	}
	return User{Name: e.fields[0], UID: e.id, Home: e.fields[5]}, nil
}
