package faults_test

import (
	"encoding/xml"
	"net/url"
	"strings"
	"testing"

	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testserver"
)

type activeLock struct{ path, token string }

// activeLocks asks the server for every lock, including those on names that only a lock reserves.
func activeLocks(t *testing.T, server *testserver.Server) []activeLock {
	t.Helper()
	if server.Embedded == nil {
		return discoverLocks(t, server, "")
	}
	var locks []activeLock
	for _, lock := range server.Embedded.Locks() {
		locks = append(locks, activeLock{lock.Path, lock.Token})
	}
	return locks
}

func discoverLocks(t *testing.T, server *testserver.Server, folder string) []activeLock {
	t.Helper()
	reply := server.Do(t, "PROPFIND", folder, `<propfind xmlns="DAV:"><prop><lockdiscovery/></prop></propfind>`, "Depth: 1")
	if reply.Status == 404 { // renamed since its parent was listed
		return nil
	}
	var listing struct {
		Members []struct {
			Href   string   `xml:"href"`
			Tokens []string `xml:"propstat>prop>lockdiscovery>activelock>locktoken>href"`
		} `xml:"response"`
	}
	testenv.Check(t, xml.Unmarshal([]byte(reply.Body), &listing))
	var locks []activeLock
	for _, member := range listing.Members {
		path, err := url.PathUnescape(strings.TrimPrefix(member.Href, "/"))
		testenv.Check(t, err)
		for _, token := range member.Tokens {
			locks = append(locks, activeLock{path, strings.TrimSpace(token)})
		}
		if strings.HasSuffix(path, "/") && path != folder {
			locks = append(locks, discoverLocks(t, server, path)...)
		}
	}
	return locks
}

// expireLocks ends the mounts' locks behind their backs, and reports whether there were any.
// Apache has no way to hurry a timeout, but lets anyone who has looked up a token unlock.
func expireLocks(t *testing.T, server *testserver.Server) (expired bool) {
	t.Helper()
	if server.Embedded != nil {
		return server.Embedded.ExpireLocks("") > 0
	}
	for _, lock := range activeLocks(t, server) {
		expired = server.Do(t, "UNLOCK", lock.path, "", "Lock-Token: <"+lock.token+">").OK() || expired
	}
	return expired
}
