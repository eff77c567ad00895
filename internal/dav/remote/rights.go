package remote

import "strconv"

// RightsProperty has the user's rights in a folder of Nextcloud or a relative, as bits.
func RightsProperty() Property {
	return Property{"http://open-collaboration-services.org/ns", "share-permissions"}
}

// ForbidsRemoval reports whether a folder's properties say that what is made in it cannot be removed again.
func ForbidsRemoval(properties map[Property]string) bool {
	const mayCreate, mayDelete = 4, 8
	rights, err := strconv.Atoi(properties[RightsProperty()])
	return err == nil && rights&(mayCreate|mayDelete) == mayCreate
}
