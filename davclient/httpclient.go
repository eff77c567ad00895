package davclient

import (
	"crypto/tls"
	"errors"
	"net/http"
	"net/url"
	"reflect"

	"github.com/emersion/go-webdav"

	"github.com/davfs/davfs/internal/dav/transport"
)

// Transport sends a Client's requests through a program's own HTTP client.
type Transport struct {
	origin url.URL
	// send reaches the origin with credentials, and follows no redirect.
	send func(*http.Request) (*http.Response, error)
	// pool is what send uses, if that is known.
	pool http.RoundTripper
	// stranger reaches any other origin.
	stranger *http.Transport
}

// NewTransport makes an [Options.Transport] of an HTTP client in go-webdav's convention, such as
// an *http.Client or webdav.HTTPClientWithBasicAuth. If that is nil, no credentials are sent.
//
// The HTTP client gets only requests for the origin of baseURL, and a copy of each. It is kept from
// following redirects, which are the Client's to judge. An http.Client's Timeout is left out too,
// as it would cut long transfers short.
//
// Any other kind of HTTP client is held to one exchange on the wire for each request, by way of
// httptrace: it must pass the request's context on to net/http. It cannot answer a challenge, and
// of the redirects of a change only 307, 308 and an added slash are followed. To avoid these
// limits, make it the Transport of an *http.Client.
func NewTransport(baseURL *url.URL, client webdav.HTTPClient) *Transport {
	t := &Transport{origin: *baseURL, stranger: plainTransport(defaultMaxConns)}
	if client == nil {
		client = http.DefaultClient
	}
	if direct, ok := t.withoutRedirects(client); ok {
		t.send = direct.Do
	} else {
		t.send = func(req *http.Request) (*http.Response, error) { return sendOnce(client, req) }
	}
	return t
}

var basicAuthType = reflect.TypeOf(webdav.HTTPClientWithBasicAuth(nil, "", ""))

// withoutRedirects returns a copy that follows no redirect, if the kind of client is known.
func (t *Transport) withoutRedirects(client webdav.HTTPClient) (webdav.HTTPClient, bool) {
	if plain, ok := client.(*http.Client); ok {
		return t.adopt(*plain), true
	}
	if reflect.TypeOf(client) != basicAuthType || basicAuthType.Kind() != reflect.Pointer {
		return nil, false
	}
	// go-webdav gives no way to the client that it wraps, so the copy's field is set by reflection.
	wrapper := reflect.New(basicAuthType.Elem())
	wrapper.Elem().Set(reflect.ValueOf(client).Elem())
	for _, field := range wrapper.Elem().Fields() {
		if inner, ok := reflect.NewAt(field.Type(), field.Addr().UnsafePointer()).Interface().(*webdav.HTTPClient); ok {
			if *inner, ok = t.withoutRedirects(*inner); ok {
				return reflect.TypeAssert[webdav.HTTPClient](wrapper)
			}
		}
	}
	return nil, false
}

func (t *Transport) adopt(client http.Client) *http.Client {
	client.CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	client.Timeout = 0
	if client.Transport == nil {
		client.Transport = http.DefaultTransport
		if shared, ok := client.Transport.(*http.Transport); ok {
			// The default keeps two idle connections, and is not ours to close.
			own := shared.Clone()
			own.MaxIdleConnsPerHost = defaultMaxConns
			client.Transport = own
		}
	}
	t.pool = client.Transport
	if own, ok := client.Transport.(*http.Transport); ok {
		// Other origins are reached by the same proxy and authorities, but see no client certificate.
		t.stranger.Proxy, t.stranger.ProxyConnectHeader, t.stranger.DialContext = own.Proxy, own.ProxyConnectHeader, own.DialContext
		if config := own.TLSClientConfig; config != nil {
			t.stranger.TLSClientConfig = &tls.Config{RootCAs: config.RootCAs, MinVersion: config.MinVersion}
		}
	}
	return &client
}

// RoundTrip sends one request and returns its own reply, even if that is a redirect.
func (t *Transport) RoundTrip(req *http.Request) (*http.Response, error) {
	if !transport.SameOrigin(req.URL, &t.origin) {
		return t.stranger.RoundTrip(req)
	}
	resp, err := t.send(req.Clone(req.Context()))
	if withURL, ok := errors.AsType[*url.Error](err); ok {
		return nil, withURL.Err // the URL's query may be a secret
	}
	return resp, err
}

// CloseIdleConnections closes those that it can reach.
func (t *Transport) CloseIdleConnections() {
	t.stranger.CloseIdleConnections()
	if pool, ok := t.pool.(interface{ CloseIdleConnections() }); ok {
		pool.CloseIdleConnections()
	}
}
