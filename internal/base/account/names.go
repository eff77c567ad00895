package account

import "strconv"

// UserName finds the name of a user id.
func UserName(uid uint32) (string, error) { return system().nameOf(users, uid) }

// GroupName finds the name of a group id.
func GroupName(gid uint32) (string, error) { return system().nameOf(groups, gid) }

func (s sources) nameOf(d database, id uint32) (string, error) {
	found, err := s.byID(d, id)
	if err != nil {
		return "", err
	}
	return found.fields[0], nil
}

func (s sources) byID(d database, id uint32) (entry, error) {
	return s.find(d, strconv.FormatUint(uint64(id), 10), func(e entry) bool { return e.id == id })
}
