package doctor

import (
	"context"
	"io"
	"maps"
	"net/http"
	"net/url"
	"path"
)

func (e *Exam) onServer(elements ...string) *url.URL {
	return &url.URL{Scheme: e.Config.URL.Scheme, Host: e.Config.URL.Host, Path: path.Join(append([]string{"/"}, elements...)...)}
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
