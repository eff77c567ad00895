package testserver

import (
	"encoding/xml"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"

	"github.com/icholy/digest"

	"github.com/davfs/davfs/internal/test/testenv"
)

// askType is the body of a PROPFIND that every server can answer.
const askType = `<propfind xmlns="DAV:"><prop><resourcetype/></prop></propfind>`

// Client is a plain WebDAV client that shares no code with davfs: no retries,
// no cache, no redirects.
type Client struct {
	literalHrefs   bool // its listings have no escapes
	base           string
	user, password string // for Basic
	http           *http.Client
}

// Response is a whole answer.
type Response struct {
	Status int
	Header http.Header
	Body   string
}

// OK reports whether the status is 2xx.
func (r Response) OK() bool { return r.Status/100 == 2 }

func newClient(s *Server) (*Client, error) {
	transport, err := s.newTransport()
	if err != nil {
		return nil, err
	}
	// A connection per request, since one that the server has closed would
	// fail a request that Go does not repeat.
	transport.DisableKeepAlives, transport.ForceAttemptHTTP2 = true, true
	c := &Client{base: s.URL, literalHrefs: s.Kind == XRootD}
	c.http = &http.Client{
		Transport:     transport,
		Timeout:       testenv.Patience,
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
	if s.Kind == ApacheDigest {
		c.http.Transport = &digest.Transport{Username: s.User, Password: s.Password, Transport: transport}
	} else {
		c.user, c.password = s.User, s.Password
	}
	return c, nil
}

// URL returns the full, escaped URL of a path, as Destination and If want it.
func (c *Client) URL(path string) string {
	names := strings.Split(path, "/")
	for i, name := range names {
		names[i] = strings.ReplaceAll(url.QueryEscape(name), "+", "%20")
	}
	return c.base + strings.Join(names, "/")
}

// Do sends one request. Each header is a line such as "Depth: 0".
func (c *Client) Do(method, path, body string, headers ...string) (Response, error) {
	req, err := http.NewRequest(method, c.URL(path), strings.NewReader(body))
	if err != nil {
		return Response{}, err
	}
	if method != http.MethodPut && body != "" {
		req.Header.Set("Content-Type", "application/xml")
	}
	for _, header := range headers {
		name, value, _ := strings.Cut(header, ": ")
		req.Header.Set(name, value)
	}
	if c.user != "" {
		req.SetBasicAuth(c.user, c.password)
	}
	resp, err := c.http.Do(req)
	if err != nil {
		return Response{}, err
	}
	defer resp.Body.Close()
	answer, err := io.ReadAll(resp.Body)
	return Response{Status: resp.StatusCode, Header: resp.Header, Body: string(answer)}, err
}

// List returns the names in a folder ("" or a path that ends in a slash).
// Those of folders end in a slash.
func (c *Client) List(folder string) ([]string, error) {
	resp, err := c.Do("PROPFIND", folder, askType, "Depth: 1")
	if err != nil {
		return nil, err
	}
	var listing struct {
		Members []struct {
			Href   string    `xml:"href"`
			Folder *struct{} `xml:"propstat>prop>resourcetype>collection"`
		} `xml:"response"`
	}
	if err := xml.Unmarshal([]byte(resp.Body), &listing); err != nil || !resp.OK() {
		return nil, fmt.Errorf("PROPFIND %q: status %d: %s", folder, resp.Status, resp.Body)
	}
	self, err := url.Parse(c.URL(folder))
	if err != nil {
		return nil, err
	}
	var names []string
	for _, member := range listing.Members {
		if c.literalHrefs {
			member.Href = strings.ReplaceAll(member.Href, "%", "%25")
		}
		href, err := url.PathUnescape(strings.TrimPrefix(member.Href, self.Scheme+"://"+self.Host))
		if err != nil {
			return nil, err
		}
		name := strings.Trim(strings.TrimPrefix(href, strings.TrimSuffix(self.Path, "/")), "/")
		if name == "" {
			continue
		}
		if member.Folder != nil {
			name += "/"
		}
		names = append(names, name)
	}
	return names, nil
}
