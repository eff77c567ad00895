package config

import (
	"net/url"
	"regexp"
)

// ShareUser is the user name that goes with a share link's password. OpenCloud wants this one, and
// Nextcloud takes any.
const ShareUser = "public"

var sharePage = regexp.MustCompile(`^(.*?)(?:/index\.php)?/s/([\w-]+)/$`)

// ShareFolders returns the paths at which servers keep the folder behind a share link. It is empty
// unless u has the form of one, which an ordinary WebDAV folder may have too.
func ShareFolders(u *url.URL) []string {
	found := sharePage.FindStringSubmatch(u.Path)
	if found == nil {
		return nil
	}
	install, token := found[1], found[2]
	return []string{install + "/public.php/dav/files/" + token + "/", install + "/remote.php/dav/public-files/" + token + "/"}
}
