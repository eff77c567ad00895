package doctor

import (
	"cmp"
	"context"
	"encoding/json"
	"io"
	"maps"
	"net/http"
	"net/url"
	"path"
	"slices"
	"strings"
)

// maxInstallDepth is how many folders deep under its host a Nextcloud is looked for.
const maxInstallDepth = 2

// suggestNextcloudURL helps those who paste the address of the web interface. Nextcloud and ownCloud
// answer status.php without a login.
func (e *Exam) suggestNextcloudURL(ctx context.Context) {
	var folders []string
	if path := strings.Trim(e.Config.URL.Path, "/"); path != "" {
		folders = strings.Split(path, "/")
	}
	if at := slices.IndexFunc(folders, func(name string) bool { return strings.HasSuffix(name, ".php") }); at >= 0 {
		folders = folders[:at]
	}
	for depth := range min(len(folders), maxInstallDepth) + 1 {
		install := strings.Join(folders[:depth], "/")
		product := e.productAt(ctx, e.onServer(install, "status.php"))
		if product == "" {
			continue
		}
		suggested := e.onServer(install, "remote.php/dav/files", cmp.Or(e.Config.Username, "USER")).String() + "/"
		if !strings.HasPrefix(e.Config.URL.String(), suggested) {
			e.Report(Finding{
				Check: "address", Result: Limited, Found: "this is " + product + ", and its WebDAV address is " + suggested,
				Meaning:      "mount that; its last part is your user id, as shown under Files settings",
				SuggestedURL: suggested,
			})
		}
		return
	}
}

func (e *Exam) onServer(elements ...string) *url.URL {
	return &url.URL{Scheme: e.Config.URL.Scheme, Host: e.Config.URL.Host, Path: path.Join(append([]string{"/"}, elements...)...)}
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

// get makes a plain request, where davclient would hide what the server did. It reads only the start of the body.
func (e *Exam) get(ctx context.Context, u *url.URL, header http.Header) (status int, start []byte, err error) {
	ctx, cancel := context.WithTimeout(ctx, e.Config.Timeout)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, u.String(), nil)
	if err != nil {
		return 0, nil, err
	}
	maps.Copy(request.Header, header)
	response, err := (&http.Client{Transport: e.conn.Transport}).Do(request)
	if err != nil {
		return 0, nil, err
	}
	defer response.Body.Close()
	start, err = io.ReadAll(io.LimitReader(response.Body, 4096))
	return response.StatusCode, start, err
}
