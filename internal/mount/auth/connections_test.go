package auth

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testserver"
)

type outcome struct{ StatusCode, ProtoMajor int }

func (c *client) within(limit time.Duration, method, path, body string) (outcome, error) {
	ctx, cancel := context.WithTimeout(c.t.Context(), limit)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, method, c.base.String()+path, strings.NewReader(body))
	if err != nil {
		return outcome{}, err
	}
	resp, err := c.RoundTrip(req)
	if err != nil {
		return outcome{}, err
	}
	defer resp.Body.Close()
	freeConnection(resp)
	return outcome{resp.StatusCode, resp.ProtoMajor}, nil
}

// endless is an upload that fills every buffer on its way.
type endless struct{ read atomic.Int64 }

func (e *endless) Read(p []byte) (int, error) {
	e.read.Add(int64(len(p)))
	return len(p), nil
}

func TestAnUploadThatIsNotReadStallsNoOtherRequest(t *testing.T) {
	done := make(chan struct{})
	backend := testserver.Serve(t, http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/stuck" {
			<-done
			return
		}
		_, _ = io.Copy(io.Discard, r.Body)
	}), "/")
	defer close(done)
	setup := testserver.Front{TLS: true}
	for _, front := range []*testserver.Server{backend.BehindCaddy(t, setup), backend.BehindNginx(t, testserver.NginxFront{Front: setup, StreamUploads: true})} {
		c := connect(t, load(t, front.URL, "trust_ca_cert="+front.CAFile))
		c.expectStatus(200, "PROPFIND", "", nil)
		body := &endless{}
		upload, _ := http.NewRequestWithContext(t.Context(), http.MethodPut, front.URL+"stuck", body)
		upload.ContentLength = 1 << 40
		go func() {
			if resp, err := c.RoundTrip(upload); err == nil {
				_ = resp.Body.Close()
			}
		}()
		var last, still int64
		testenv.Eventually(t, "the upload stands still", func() bool {
			resp, err := c.within(5*time.Second, "PROPFIND", "other", strings.Repeat("x", 8<<10))
			testenv.Check(t, err)
			equal(t, "protocol of a listing", resp.ProtoMajor, 2)
			if now := body.read.Load(); now != last {
				last, still = now, 0
			}
			still++
			return last > 0 && still > 5
		})
		resp, err := c.within(5*time.Second, http.MethodPut, "other", strings.Repeat("x", 1<<20))
		testenv.Check(t, err)
		equal(t, "protocol of an upload, which HTTP/2's window would slow", resp.ProtoMajor, 1)
	}
}

// network carries connections to a server, and can lose those that exist without a word.
type network struct {
	url     string
	changes atomic.Int64
}

func newNetwork(t *testing.T, server string) *network {
	target, _ := url.Parse(server)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	testenv.Check(t, err)
	t.Cleanup(func() { listener.Close() })
	n := &network{url: target.Scheme + "://" + listener.Addr().String()}
	carry := func(to, from net.Conn, born int64) {
		defer to.Close()
		buffer := make([]byte, 32<<10)
		for {
			size, err := from.Read(buffer)
			if err != nil {
				return
			}
			if n.changes.Load() == born {
				_, _ = to.Write(buffer[:size])
			}
		}
	}
	go func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			if far, err := net.Dial("tcp", target.Host); err == nil {
				go carry(near, far, n.changes.Load())
				go carry(far, near, n.changes.Load())
			}
		}
	}()
	return n
}

// crowd answers requests for "crowd" only once four are there, so that each needs a connection.
func crowd() http.HandlerFunc {
	var arrived sync.WaitGroup
	arrived.Add(4)
	return func(_ http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		if r.URL.Path == "/crowd" {
			arrived.Done()
			arrived.Wait()
		}
	}
}

func (c *client) warmUp() {
	c.expectStatus(200, "PROPFIND", "", nil)
	var all sync.WaitGroup
	for range 4 {
		all.Go(func() { c.expectStatus(200, "PUT", "crowd", make([]byte, 100<<10)) })
	}
	all.Wait()
}

func TestADeadHTTP2ConnectionIsNoticedAndTakesTheIdleOnesWithIt(t *testing.T) {
	t.Parallel()
	front := testserver.Serve(t, crowd(), "/").BehindCaddy(t, testserver.Front{TLS: true})
	n := newNetwork(t, front.URL)
	c := connect(t, load(t, n.url, "trust_ca_cert="+front.CAFile))
	c.warmUp()
	n.changes.Add(1)
	if _, err := c.within(15*time.Second, "PROPFIND", "", ""); err == nil || errors.Is(err, context.DeadlineExceeded) {
		t.Fatalf("on the dead connection: %v", err)
	}
	_, err := c.within(15*time.Second, http.MethodPut, "file", strings.Repeat("x", 100<<10))
	testenv.Check(t, err)
}

func TestAfterOneSilentConnectionTheIdleOnesAreNotTried(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, serve(t, crowd()).URL)
	c := connect(t, load(t, n.url))
	c.warmUp()
	n.changes.Add(1)
	if _, err := c.within(2*time.Second, "PROPFIND", "", ""); err == nil {
		t.Fatal("a dead connection answered")
	}
	_, err := c.within(5*time.Second, "PROPFIND", "", "")
	testenv.Check(t, err)
}

func TestUploadsReachAServerWithOnlyHTTP2(t *testing.T) {
	host := newIdentity(t, "127.0.0.1", time.Hour)
	for name, refuse := range map[string]func(*httptest.Server){
		"in the handshake": func(s *httptest.Server) {
			s.TLS.NextProtos = []string{"h2"}
			s.TLS.GetConfigForClient = onlyHTTP2(host)
		},
		"with 505": func(*httptest.Server) {},
	} {
		s := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if n, _ := io.Copy(io.Discard, r.Body); r.ProtoMajor != 2 {
				w.WriteHeader(http.StatusHTTPVersionNotSupported)
			} else {
				equal(t, "bytes when refused "+name, n, r.ContentLength)
			}
		}))
		s.TLS, s.EnableHTTP2, s.Config.ErrorLog = &tls.Config{Certificates: []tls.Certificate{host.Certificate}}, true, log.New(io.Discard, "", 0)
		refuse(s)
		s.StartTLS()
		t.Cleanup(s.Close)
		c := connect(t, load(t, s.URL, "trust_ca_cert="+save(t, host.certPEM)))
		c.expectStatus(200, "PROPFIND", "", nil)
		c.expectStatus(200, "PUT", "file", make([]byte, 100<<10))
	}
}

// onlyHTTP2 makes a server that has no protocol in common with a client of HTTP/1.1.
func onlyHTTP2(host identity) func(*tls.ClientHelloInfo) (*tls.Config, error) {
	return func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
		if hello.SupportedProtos[0] == "h2" {
			return nil, nil //nolint:nilnil // the server's own settings
		}
		return &tls.Config{Certificates: []tls.Certificate{host.Certificate}, NextProtos: []string{"other"}}, nil
	}
}

func TestAClientCertificateForOneFolder(t *testing.T) {
	user := newIdentity(t, "127.0.0.2", time.Hour)
	authority := testenv.Dir(t) + "/users.pem"
	testenv.Check(t, os.WriteFile(authority, user.certPEM, 0o644))
	for _, setup := range []struct {
		directives  string
		certificate bool
		want        int
	}{
		{"SSLProtocol TLSv1.2", true, 201},
		{"SSLProtocol TLSv1.2\nProtocols http/1.1", true, 201},
		{"", false, 403},
		{"SSLProtocol TLSv1.3", true, 403},
	} {
		t.Run(setup.directives, func(t *testing.T) {
			srv := testserver.Start(t, testserver.ApacheTLS, testserver.Options{Directives: setup.directives +
				"\nSSLCACertificateFile " + authority + "\n<LocationMatch ^/inner>\nSSLVerifyClient require\n</LocationMatch>"})
			options := []string{"trust_ca_cert=" + srv.CAFile, "username=" + srv.User}
			if setup.certificate {
				options = append(options, "clientcert="+save(t, append(user.keyPEM, user.certPEM...)))
			}
			cfg := load(t, srv.URL, options...)
			cfg.Secrets.Password = srv.Password
			c := connect(t, cfg)
			c.expectStatus(200, "OPTIONS", "", nil)
			c.expectStatus(setup.want, "MKCOL", "inner/", nil)
			// Apache keeps only 128 KiB of an upload while it asks a new connection for the certificate.
			c.CloseIdleConnections()
			if setup.want == 201 {
				c.expectStatus(201, "PUT", "inner/file", make([]byte, 200<<10))
			}
			equal(t, "the log names the certificate", strings.Contains(c.log.String(), "client certificate"), setup.want == 403)
		})
	}
}

func TestAnHTTPSProxyGetsNoClientCertificate(t *testing.T) {
	host, gateway, user := newIdentity(t, "127.0.0.1", time.Hour), newIdentity(t, "127.0.0.1", time.Hour), newIdentity(t, "127.0.0.2", time.Hour)
	url := serveTLS(t, &tls.Config{Certificates: []tls.Certificate{host.Certificate}, ClientAuth: tls.RequireAnyClientCert})
	for _, protocols := range [][]string{{"http/1.1"}, {"h2", "http/1.1"}} {
		proxy := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			equal(t, "certificates at the proxy", len(r.TLS.PeerCertificates), 0)
			equal(t, "proxy login", r.Header.Get("Proxy-Authorization"), basic("pat", "word").header)
			if r.Method == http.MethodConnect {
				tunnel(t, w, url)
			}
		}))
		proxy.TLS = &tls.Config{Certificates: []tls.Certificate{gateway.Certificate}, ClientAuth: tls.RequestClientCert, NextProtos: protocols}
		proxy.EnableHTTP2, proxy.Config.ErrorLog = len(protocols) > 1, log.New(io.Discard, "", 0)
		proxy.StartTLS()
		t.Cleanup(proxy.Close)
		options := []string{"proxy=" + proxy.URL, "trust_server_cert=" + save(t, host.certPEM), "clientcert=" + save(t, append(user.keyPEM, user.certPEM...))}
		_, untrusted := errors.AsType[*tls.CertificateVerificationError](connect(t, load(t, url, options...)).expectError())
		equal(t, "the proxy's certificate is checked", untrusted, true)

		options = append(options, "trust_ca_cert="+save(t, gateway.certPEM))
		for target, options := range map[string][]string{url: options, "http" + url[len("https"):]: append(options[:1:1], options[2:]...)} {
			cfg := load(t, target, options...)
			cfg.Secrets.ProxyUser, cfg.Secrets.ProxyPassword = "pat", "word"
			connect(t, cfg).expectStatus(200, "GET", "", nil)
		}
	}
}
