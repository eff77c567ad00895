package testserver_test

import (
	"crypto/tls"
	"crypto/x509"
	"io"
	"net/http"
	"os"
	"strings"
	"testing"

	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testserver"
)

// getThrough asks a front, and follows no redirect.
func getThrough(t *testing.T, front *testserver.Server, path string) (answer testserver.Response, protocol int) {
	t.Helper()
	transport := &http.Transport{ForceAttemptHTTP2: true, TLSClientConfig: &tls.Config{RootCAs: x509.NewCertPool()}}
	defer transport.CloseIdleConnections()
	if front.CAFile != "" {
		certificate, err := os.ReadFile(front.CAFile)
		testenv.Check(t, err)
		transport.TLSClientConfig.RootCAs.AppendCertsFromPEM(certificate)
	}
	req, err := http.NewRequest(http.MethodGet, front.URL+path, nil)
	testenv.Check(t, err)
	req.Header.Set("Cache-Control", "no-cache")
	resp, err := transport.RoundTrip(req)
	testenv.Check(t, err)
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	testenv.Check(t, err)
	return testserver.Response{Status: resp.StatusCode, Header: resp.Header, Body: string(body)}, resp.ProtoMajor
}

func TestFrontsSpeakTheirProtocolAndStripTheirPrefix(t *testing.T) {
	srv := testserver.Start(t, testserver.Embedded, testserver.Options{})
	srv.Put(t, "f", "hello")
	for wanted, setup := range map[int]testserver.Front{1: {}, 2: {TLS: true, Prefix: "/dav"}} {
		for _, front := range []*testserver.Server{srv.BehindNginx(t, testserver.NginxFront{Front: setup}), srv.BehindCaddy(t, setup)} {
			answer, protocol := getThrough(t, front, "f")
			if answer.Body != "hello" || protocol != wanted || !strings.HasSuffix(front.URL, setup.Prefix+"/") {
				t.Errorf("%s with %+v answers %+v over HTTP/%d", front.URL, setup, answer, protocol)
			}
		}
	}
}

func TestNginxFrontCachesRedirectsAndThrottles(t *testing.T) {
	srv := testserver.Start(t, testserver.Apache, testserver.Options{Directives: "<Location /closed>\nRequire all denied\n</Location>"})
	front := srv.BehindNginx(t, testserver.NginxFront{Cache: true, ForbiddenGoesTo: "/home/", PerSecond: 1, Burst: 3})
	for _, content := range []string{"old", "new"} {
		srv.Put(t, "f", content)
		if answer, _ := getThrough(t, front, "f"); answer.Body != "old" {
			t.Errorf("with %q stored, the cache answers %+v", content, answer)
		}
	}
	if answer, _ := getThrough(t, front, "closed"); answer.Status != http.StatusFound || answer.Header.Get("Location") != front.URL+"home/" {
		t.Errorf("a forbidden request gets %+v", answer)
	}
	testenv.Eventually(t, "a request is throttled", func() bool {
		answer, _ := getThrough(t, front, "f")
		return answer.Status == http.StatusServiceUnavailable
	})
}
