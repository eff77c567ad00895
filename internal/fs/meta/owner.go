package meta

import (
	"net/url"
	"strconv"
)

// Nameless stands for an account that has no name on its machine.
const Nameless = "?"

// Owner is a resource's user and group.
type Owner struct {
	User  Account `json:"user,omitzero"`
	Group Account `json:"group,omitzero"`
}

// Account is a user or a group. Its zero value means the mount's own.
type Account struct {
	Name  string `json:"name,omitempty"`
	HasID bool   `json:"has_id,omitempty"`
	ID    uint32 `json:"id,omitempty"`
}

// With returns o after the change.
func (o Owner) With(c Change) Owner {
	if c.User != nil {
		o.User = *c.User
	}
	if c.Group != nil {
		o.Group = *c.Group
	}
	return o
}

func parseOwner(fields url.Values) Owner {
	return Owner{parseAccount(fields.Get("user"), fields.Get("uid")), parseAccount(fields.Get("group"), fields.Get("gid"))}
}

func parseAccount(name, number string) Account {
	const noID = 1<<32 - 1 // the kernel would make such a file unchangeable
	id, err := strconv.ParseUint(number, 10, 32)
	if err != nil || id == noID {
		return Account{Name: name}
	}
	return Account{Name: name, HasID: true, ID: uint32(id)}
}

func (o Owner) encode(fields url.Values) {
	o.User.encode(fields, "user", "uid")
	o.Group.encode(fields, "group", "gid")
}

func (a Account) encode(fields url.Values, nameKey, idKey string) {
	if a.Name != "" {
		fields.Set(nameKey, a.Name)
	}
	if a.HasID {
		fields.Set(idKey, strconv.FormatUint(uint64(a.ID), 10))
	}
}
