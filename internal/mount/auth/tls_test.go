package auth

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"
	"time"

	"software.sslmate.com/src/go-pkcs12"
)

// identity is a self-signed certificate, which is thus its own authority.
type identity struct {
	tls.Certificate
	certPEM, keyPEM []byte
}

func newIdentity(t *testing.T, ip string, lifetime time.Duration) identity {
	key, _ := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	template := &x509.Certificate{
		NotBefore: time.Now().Add(-24 * time.Hour), NotAfter: time.Now().Add(lifetime), IPAddresses: []net.IP{net.ParseIP(ip)},
	}
	der, _ := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	keyDER, _ := x509.MarshalPKCS8PrivateKey(key)
	id := identity{
		certPEM: pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}),
		keyPEM:  pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER}),
	}
	var err error
	if id.Certificate, err = tls.X509KeyPair(id.certPEM, id.keyPEM); err != nil {
		t.Fatal(err)
	}
	return id
}

func save(t *testing.T, content []byte) string {
	path := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(path, content, 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func serveTLS(t *testing.T, settings *tls.Config) string {
	s := httptest.NewUnstartedServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		equal(t, "protocol", r.Proto, "HTTP/2.0")
	}))
	s.TLS, s.EnableHTTP2, s.Config.ErrorLog = settings, true, log.New(io.Discard, "", 0)
	s.StartTLS()
	t.Cleanup(s.Close)
	return s.URL
}

func TestServerCertificate(t *testing.T) {
	good, expired := newIdentity(t, "127.0.0.1", time.Hour), newIdentity(t, "127.0.0.2", -time.Hour)
	goodURL := serveTLS(t, &tls.Config{Certificates: []tls.Certificate{good.Certificate}})
	expiredURL := serveTLS(t, &tls.Config{Certificates: []tls.Certificate{expired.Certificate}})

	_, unknown := errors.AsType[x509.UnknownAuthorityError](connect(t, load(t, goodURL)).expectError())
	equal(t, "refused by default", unknown, true)
	for _, form := range [][]byte{good.certPEM, good.Leaf.Raw, append([]byte("\ufeff"), good.certPEM...)} {
		connect(t, load(t, goodURL, "trust_ca_cert="+save(t, form))).expectStatus(200, "GET", "", nil)
	}
	_, invalid := errors.AsType[*tls.CertificateVerificationError](connect(t, load(t, expiredURL, "trust_ca_cert="+save(t, expired.certPEM))).expectError())
	equal(t, "an authority does not excuse dates and names", invalid, true)

	pin := "trust_server_cert=" + save(t, expired.certPEM)
	connect(t, load(t, expiredURL, pin)).expectStatus(200, "GET", "", nil)
	err := connect(t, load(t, goodURL, pin, "trust_ca_cert="+save(t, good.certPEM))).expectError()
	equal(t, "a valid certificate that is not the pinned one", errors.Is(err, ErrNotPinned), true)
}

func TestClientCertificate(t *testing.T) {
	host, user := newIdentity(t, "127.0.0.1", time.Hour), newIdentity(t, "127.0.0.2", time.Hour)
	users := x509.NewCertPool()
	users.AddCert(user.Leaf)
	url := serveTLS(t, &tls.Config{Certificates: []tls.Certificate{host.Certificate}, ClientAuth: tls.RequireAndVerifyClientCert, ClientCAs: users})
	trust := "trust_ca_cert=" + save(t, host.certPEM)

	_ = connect(t, load(t, url, trust)).expectError()
	connect(t, load(t, url, trust, "clientcert="+save(t, append(user.keyPEM, user.certPEM...)))).expectStatus(200, "GET", "", nil)
	connect(t, load(t, url, trust, "clientcert="+save(t, user.certPEM), "clientkey="+save(t, user.keyPEM))).expectStatus(200, "GET", "", nil)
	for _, encoder := range []*pkcs12.Encoder{pkcs12.Modern, pkcs12.LegacyDES} {
		bundle, err := encoder.Encode(user.PrivateKey, user.Leaf, nil, "word")
		if err != nil {
			t.Fatal(err)
		}
		cfg := load(t, url, trust, "clientcert="+save(t, bundle))
		_, err = New(cfg, cfg.URL, nil)
		equal(t, "without its password", errors.Is(err, ErrCertPassword), true)
		cfg.Secrets.CertPassword = "word"
		connect(t, cfg).expectStatus(200, "GET", "", nil)
	}
}

func TestTLSThroughAProxy(t *testing.T) {
	host := newIdentity(t, "127.0.0.1", time.Hour)
	url := serveTLS(t, &tls.Config{Certificates: []tls.Certificate{host.Certificate}})
	var tunnels atomic.Int64
	proxy := serve(t, func(w http.ResponseWriter, r *http.Request) {
		equal(t, "request", r.Method+" https://"+r.Host, "CONNECT "+url)
		tunnels.Add(1)
		tunnel(t, w, url)
	})
	connect(t, load(t, url, "proxy="+proxy.URL, "trust_server_cert="+save(t, host.certPEM))).expectStatus(200, "GET", "", nil)
	equal(t, "tunnels", tunnels.Load(), 1)
}

// tunnel answers a CONNECT by joining it to the server at url.
func tunnel(t *testing.T, w http.ResponseWriter, url string) {
	far, err := net.Dial("tcp", url[len("https://"):])
	if err != nil {
		t.Error(err)
		return
	}
	defer far.Close()
	near, _, _ := http.NewResponseController(w).Hijack()
	defer near.Close()
	_, _ = io.WriteString(near, "HTTP/1.1 200 OK\r\n\r\n")
	go func() { _, _ = io.Copy(near, far) }()
	_, _ = io.Copy(far, near)
}
