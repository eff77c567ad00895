// Package signin gets an app password from a Nextcloud by its login flow v2, in which the user signs
// in with a browser on any device.
package signin

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"path"
	"strings"
	"time"

	"github.com/emersion/go-webdav"

	"github.com/davfs/davfs/internal/dav/fault"
)

const (
	flowPath = "index.php/login/v2"
	davPath  = "remote.php/dav"
	// lifetime is how long the server keeps a flow open.
	lifetime  = 20 * time.Minute
	pollPause = time.Second
)

// Flow is one sign-in.
type Flow struct {
	// Page is what the user is to open.
	Page *url.URL

	client  *http.Client
	install Install
	token   string
}

// Login is what the server hands out.
type Login struct {
	Name     string `json:"loginName"`
	Password string `json:"appPassword"`
}

// Start opens a flow. The user will see the app password listed under device.
func Start(ctx context.Context, client *http.Client, install Install, device string) (*Flow, error) {
	f := &Flow{client: client, install: install}
	var opened struct {
		Poll  struct{ Token string }
		Login string
	}
	got, err := post(ctx, f, flowPath, device, nil, &opened)
	switch {
	case err != nil:
		return nil, err
	case fault.TransientStatus(got.status):
		return nil, fmt.Errorf("%v; try again later", got)
	case opened.Poll.Token == "":
		return nil, fmt.Errorf("this %s has no sign-in for apps; make an app password or token in its settings, and put that in the secrets file", install.Product)
	}
	f.token = opened.Poll.Token
	if f.Page, err = url.Parse(opened.Login); err != nil || f.Page.Host == "" || f.Page.Scheme != "https" && f.Page.Scheme != "http" {
		return nil, errors.New("the server names no web page to sign in on")
	}
	// A server behind a proxy that ends TLS often does not know of it.
	if f.Page.Hostname() == install.URL.Hostname() && install.URL.Scheme == "https" {
		f.Page.Scheme, f.Page.Host = install.URL.Scheme, install.URL.Host
	}
	return f, nil
}

// Wait returns once the user has granted access. It asks at the address that the user gave, and not
// where the server says, so the password never takes another way.
func (f *Flow) Wait(ctx context.Context) (Login, error) {
	ctx, cancel := context.WithTimeout(ctx, lifetime)
	defer cancel()
	for {
		var login Login
		got, err := post(ctx, f, flowPath+"/poll", "davfs", url.Values{"token": {f.token}}, &login)
		switch {
		case err != nil: // the network may be back in time
		case got.status == http.StatusOK && login.Name != "" && login.Password != "":
			return login, nil
		case got.status != http.StatusNotFound && !fault.TransientStatus(got.status):
			return Login{}, fmt.Errorf("%v, and gives no app password", got)
		}
		select {
		case <-time.After(pollPause):
		case <-ctx.Done():
			return Login{}, errors.Join(errors.New("access was not granted; nothing is stored"), withoutContext(ctx, err))
		}
	}
}

func withoutContext(ctx context.Context, err error) error {
	if errors.Is(err, ctx.Err()) {
		return nil
	}
	return err
}

func post[T any](ctx context.Context, f *Flow, below, agent string, form url.Values, into *T) (answer, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, f.install.URL.JoinPath(below).String(), strings.NewReader(form.Encode()))
	if err != nil {
		return answer{}, err
	}
	req.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	req.Header.Set("User-Agent", agent)
	return ask(f.client, req, into)
}

// Folder returns the URL to mount: the user's files, or the folder in them that given names. That
// URL holds the user's id, which need not be the login name.
func (f *Flow) Folder(ctx context.Context, login Login, given *url.URL) *url.URL {
	folder := *f.install.URL
	// This one works for any user, and so is what is left if the server does not tell the id.
	folder.Path = path.Join(folder.Path, "remote.php/webdav")
	if id := f.userID(ctx, login); id != "" {
		folder.Path = path.Join(f.install.URL.Path, davPath, "files", id)
	}
	_, below, found := strings.Cut(given.Path, "/remote.php/webdav/")
	if _, rest, named := strings.Cut(given.Path, "/"+davPath+"/files/"); named && !found {
		_, below, _ = strings.Cut(rest, "/")
	}
	folder.Path = path.Join(folder.Path, below) + "/"
	return &folder
}

func (f *Flow) userID(ctx context.Context, login Login) string {
	client, err := webdav.NewClient(webdav.HTTPClientWithBasicAuth(f.client, login.Name, login.Password), f.install.URL.JoinPath(davPath+"/").String())
	if err != nil {
		return ""
	}
	principal, _ := client.FindCurrentUserPrincipal(ctx)
	_, id, _ := strings.Cut(principal, "/principals/users/")
	return strings.TrimSuffix(id, "/")
}
