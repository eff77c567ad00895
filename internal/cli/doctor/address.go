package doctor

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"net/url"
	"path"
	"slices"
	"strings"

	"github.com/emersion/go-webdav"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/mount/daemon"
)

const (
	// maxInstallDepth is how many folders deep under its host a Nextcloud is looked for.
	maxInstallDepth = 2
	// These are where the servers tell who the user is.
	nextcloudDAV = "/remote.php/dav/"
	cyrusDAV     = "/dav/principals/"
)

// homes are where servers keep a user's files, by where they keep the user's principal. No standard links the two.
var homes = []struct{ principals, files string }{
	{"/principals/users/", "/files/"},     // Nextcloud and ownCloud
	{"/principals/user/", "/drive/user/"}, // Cyrus
}

// suggestAddress helps those who give a server's address, that of its web interface, or their
// login name where their id belongs. mayLogIn is false once a login has failed, as another try would bring a ban nearer.
func (e *Exam) suggestAddress(ctx context.Context, mayLogIn bool) {
	product, install := e.findNextcloud(ctx)
	root := e.onServer(install, nextcloudDAV)
	if product == "" {
		root = e.onServer(cyrusDAV)
	}
	root.Path += "/"
	var home *url.URL
	if mayLogIn && (product != "" || e.mayBeCyrus(ctx)) {
		var err error
		if home, err = e.findHome(ctx, root); isLoginFailure(err) {
			e.say("auth", Failed, strings.TrimPrefix(err.Error(), root.String()+": "), "without a login, the server does not tell where your folder is")
		}
	}
	finding := Finding{Check: "address", Result: Limited, Meaning: "mount this:"}
	switch {
	case home != nil:
		finding.Found = cmp.Or(product, "the server") + " has your folder at another address"
	case product == "" || strings.Contains(e.Config.URL.Path, nextcloudDAV+"files/"):
		return
	default:
		home = e.onServer(root.Path, "files", cmp.Or(e.Config.Username, "USER"))
		finding.Found = "this is " + product + ", and it did not tell your user id"
		finding.Meaning = "mount this, if its last part is the id that the Files settings show:"
	}
	if strings.HasPrefix(e.Config.URL.Path, home.Path+"/") {
		return
	}
	// What follows a wrong id is a folder of the user's.
	if rest, ok := strings.CutPrefix(e.Config.URL.Path, path.Dir(home.Path)+"/"); ok {
		_, below, _ := strings.Cut(rest, "/")
		home = e.onServer(home.Path, below)
	}
	finding.SuggestedURL = home.String() + "/"
	e.report(finding)
}

// mayBeCyrus keeps the user from being asked for a login to a place that does not exist.
func (e *Exam) mayBeCyrus(ctx context.Context) bool {
	status, _, err := e.get(ctx, e.onServer(cyrusDAV), nil)
	return err == nil && status != http.StatusNotFound
}

// findHome asks the server at root who the user is. It returns nil if that leads to no folder.
func (e *Exam) findHome(ctx context.Context, root *url.URL) (home *url.URL, err error) {
	c := *e.Config
	c.URL, c.JMAP = root, ""
	defer func() { e.Config.Username = c.Username }()
	err = daemon.WithCredentials(ctx, &c, func() error {
		conn, err := daemon.Dial(&c, e.logger())
		if err != nil {
			return err
		}
		defer conn.Close()
		ctx, cancel := context.WithTimeout(ctx, c.Timeout)
		defer cancel()
		if err := conn.Connect(ctx); isLoginFailure(err) {
			return err
		}
		client, err := webdav.NewClient(&http.Client{Transport: conn.Transport}, root.String())
		if err != nil {
			return err
		}
		principal, err := client.FindCurrentUserPrincipal(ctx)
		for _, layout := range homes {
			if base, id, ok := strings.Cut(principal, layout.principals); ok && id != "" {
				home = e.onServer(base, layout.files, id)
			}
		}
		return err
	})
	return home, err
}

func isLoginFailure(err error) bool {
	status, ok := errors.AsType[*davclient.StatusError](err)
	return ok && (status.Code == http.StatusUnauthorized || status.Code == http.StatusProxyAuthRequired)
}

// findNextcloud looks for status.php, which Nextcloud and ownCloud answer without a login.
func (e *Exam) findNextcloud(ctx context.Context) (product, install string) {
	var folders []string
	if path := strings.Trim(e.Config.URL.Path, "/"); path != "" {
		folders = strings.Split(path, "/")
	}
	if at := slices.IndexFunc(folders, func(name string) bool { return strings.HasSuffix(name, ".php") }); at >= 0 {
		folders = folders[:at]
	}
	for depth := range min(len(folders), maxInstallDepth) + 1 {
		install = strings.Join(folders[:depth], "/")
		if product = e.productAt(ctx, e.onServer(install, "status.php")); product != "" {
			return product, install
		}
	}
	return "", ""
}

func (e *Exam) productAt(ctx context.Context, status *url.URL) string {
	_, body, err := e.get(ctx, status, nil)
	var reply struct {
		Installed   bool
		ProductName string
	}
	if err != nil || json.Unmarshal(body, &reply) != nil || !reply.Installed {
		return ""
	}
	return cmp.Or(reply.ProductName, "Nextcloud")
}
