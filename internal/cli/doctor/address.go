package doctor

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"net/url"
	"path"
	"strings"

	"github.com/emersion/go-webdav"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/cli/signin"
	"github.com/davfs/davfs/internal/config"
	"github.com/davfs/davfs/internal/mount/daemon"
)

const nextcloudDAV = "/remote.php/dav/"

// homes are where servers keep a user's files, by where they keep the user's principal. No standard links the two.
var homes = []struct{ principals, files string }{
	{"/principals/users/", "/files/"},     // Nextcloud and ownCloud
	{"/principals/user/", "/drive/user/"}, // Cyrus
}

// checkAddress looks at a URL that can be mounted, and may still not be the one that the user wants.
func (e *Exam) checkAddress(ctx context.Context) {
	u := e.Config.URL
	// Nextcloud shows an empty folder in place of another user's.
	install, below, nextcloud := strings.Cut(u.Path, nextcloudDAV)
	if nextcloud && (below == "" || strings.HasPrefix(below, "files/")) {
		u = e.onServer(install, nextcloudDAV)
		u.Path += "/"
	} else if u.Path != "/" && u.Path != "/dav/" {
		return
	}
	if home := e.askForHome(ctx, e.conn, u); home != nil {
		e.suggest(home, "the server has your folder at another address", "mount this:")
	}
}

// suggestNextcloudURL helps those who give its address, that of a web page, or their login name where
// their id belongs. mayLogIn is false once a login has failed, as another try would bring a ban nearer.
func (e *Exam) suggestNextcloudURL(ctx context.Context, mayLogIn bool) {
	found, err := signin.Find(ctx, &http.Client{Transport: e.conn.Transport, Timeout: e.Config.Timeout}, e.Config.URL)
	if err != nil {
		return
	}
	product, install := found.Product, found.URL.Path
	c := *e.Config
	c.URL, c.JMAP = e.onServer(install, nextcloudDAV), ""
	c.URL.Path += "/"
	var home *url.URL
	if mayLogIn {
		home = e.logInForHome(ctx, &c)
	}
	if home != nil {
		e.suggest(home, "this is "+product+", and it has your folder at another address", "mount this:")
		return
	}
	e.suggest(e.onServer(c.URL.Path, "files", cmp.Or(c.Username, "USER")), "this is "+product+", and it did not tell your user id",
		"mount this, if its last part is the id that the Files settings show:")
}

// suggest reports home, unless the URL is in it already.
func (e *Exam) suggest(home *url.URL, found, meaning string) {
	given := e.Config.URL.Path
	if strings.HasPrefix(given, home.Path+"/") {
		return
	}
	// What follows a wrong id is a folder of the user's.
	if rest, ok := strings.CutPrefix(given, path.Dir(home.Path)+"/"); ok {
		_, below, _ := strings.Cut(rest, "/")
		home = e.onServer(home.Path, below)
	}
	e.report(Finding{Check: "address", Result: Limited, Found: found, Meaning: meaning, SuggestedURL: home.String() + "/"})
}

// logInForHome is askForHome at c's URL, which may be the first to want a login.
func (e *Exam) logInForHome(ctx context.Context, c *config.Config) (home *url.URL) {
	err := daemon.WithCredentials(ctx, c, func() error {
		conn, err := daemon.Dial(c, e.logger())
		if err != nil {
			return err
		}
		defer conn.Close()
		if err := conn.Connect(ctx); err != nil {
			return err
		}
		home = e.askForHome(ctx, conn, c.URL)
		return nil
	})
	if isLoginFailure(err) {
		e.say("auth", Failed, strings.TrimPrefix(err.Error(), c.URL.String()+": "), "without a login, the server does not tell where your folder is")
	}
	return home
}

// askForHome asks the server at root who the user is. It returns nil unless that leads to a folder that exists.
func (e *Exam) askForHome(ctx context.Context, conn *daemon.Connection, root *url.URL) *url.URL {
	ctx, cancel := context.WithTimeout(ctx, e.Config.Timeout)
	defer cancel()
	client, err := webdav.NewClient(&http.Client{Transport: conn.Transport}, root.String())
	if err != nil {
		return nil
	}
	principal, err := client.FindCurrentUserPrincipal(ctx)
	if err != nil {
		return nil
	}
	for _, layout := range homes {
		if base, id, ok := strings.Cut(principal, layout.principals); ok && id != "" {
			home := e.onServer(base, layout.files, id)
			if isFolder(ctx, conn, home) {
				return home
			}
		}
	}
	return nil
}

// isFolder does without go-webdav's Stat, which fails on a date or a tag that it cannot read.
func isFolder(ctx context.Context, conn *daemon.Connection, u *url.URL) bool {
	request, err := http.NewRequestWithContext(ctx, "PROPFIND", u.String()+"/", nil)
	if err != nil {
		return false
	}
	request.Header.Set("Depth", "0")
	response, err := conn.Transport.RoundTrip(request)
	if err != nil {
		return false
	}
	defer response.Body.Close()
	return response.StatusCode == http.StatusMultiStatus
}

func isLoginFailure(err error) bool {
	status, ok := errors.AsType[*davclient.StatusError](err)
	return ok && (status.Code == http.StatusUnauthorized || status.Code == http.StatusProxyAuthRequired)
}
