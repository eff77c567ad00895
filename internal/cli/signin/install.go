package signin

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"path"
	"slices"
	"strings"
)

const (
	// maxInstallDepth is how many folders deep under its host a Nextcloud is looked for.
	maxInstallDepth = 2
	maxAnswer       = 64 << 10
)

// ErrNoInstall means that a server answers, and is no Nextcloud or relative of it.
var ErrNoInstall = errors.New("no Nextcloud answers at this address")

// Install is a Nextcloud, or a relative of it.
type Install struct {
	Product string
	// URL is its top, after any redirects.
	URL *url.URL
}

// Find looks for status.php, which they answer without a login, from any address on the server.
func Find(ctx context.Context, client *http.Client, given *url.URL) (Install, error) {
	folders := strings.FieldsFunc(given.Path, func(r rune) bool { return r == '/' })
	if at := slices.IndexFunc(folders, func(name string) bool { return strings.HasSuffix(name, ".php") }); at >= 0 {
		folders = folders[:at]
	}
	for depth := range min(len(folders), maxInstallDepth) + 1 {
		at := url.URL{Scheme: given.Scheme, Host: given.Host, Path: path.Join("/", path.Join(folders[:depth]...), "status.php")}
		req, err := http.NewRequestWithContext(ctx, http.MethodGet, at.String(), nil)
		if err != nil {
			return Install{}, err
		}
		var status struct {
			Installed   bool
			ProductName string
		}
		got, err := ask(client, req, &status)
		if err != nil {
			return Install{}, err
		}
		if end := got.from; status.Installed {
			return Install{cmp.Or(status.ProductName, "Nextcloud"), &url.URL{Scheme: end.Scheme, Host: end.Host, Path: path.Dir(end.Path)}}, nil
		}
	}
	return Install{}, ErrNoInstall
}

type answer struct {
	status int
	// from is the URL after any redirects.
	from *url.URL
}

func (a answer) String() string {
	return fmt.Sprintf("the server answers %d %s", a.status, http.StatusText(a.status))
}

// ask sends a request, and fills into if the reply is such JSON.
func ask[T any](client *http.Client, req *http.Request, into *T) (answer, error) {
	resp, err := client.Do(req)
	if err != nil {
		return answer{}, err
	}
	defer resp.Body.Close()
	_ = json.NewDecoder(io.LimitReader(resp.Body, maxAnswer)).Decode(into) // the caller finds its fields empty
	return answer{resp.StatusCode, resp.Request.URL}, nil
}
