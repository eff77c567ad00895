package http10_test

import (
	"bytes"
	"compress/gzip"
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/davfs/davfs/internal/dav/http10"
	"github.com/davfs/davfs/internal/test/testenv"
)

func zipped(text string) string {
	var out bytes.Buffer
	w := gzip.NewWriter(&out)
	_, _ = io.WriteString(w, text)
	_ = w.Close()
	return out.String()
}

// getter fetches through the server's own transport, mended.
func getter(t *testing.T, server *httptest.Server) func() (content, protocol string, err error) {
	t.Cleanup(server.Close)
	transport, _ := server.Client().Transport.(*http.Transport)
	transport.DisableCompression = true
	client := &http.Client{Transport: http10.Mend(transport), Timeout: testenv.Patience}
	return func() (content, protocol string, err error) {
		resp, err := client.Get(server.URL)
		if err != nil {
			return "", "", err
		}
		defer resp.Body.Close()
		body, err := io.ReadAll(resp.Body)
		return string(body), resp.Proto, err
	}
}

func TestOldRepliesAreReadWhole(t *testing.T) {
	const (
		alive   = "HTTP/1.0 200 OK\r\nConnection: Keep-Alive\r\n"
		chunked = alive + "Transfer-Encoding: chunked\r\n"
		gzipped = chunked + "Content-Encoding: gzip\r\nContent-Length: 500\r\n\r\n"
	)
	long := strings.Repeat("x", 2<<20)
	for name, tc := range map[string]struct {
		reply, want string
		cut         bool
	}{
		"chunks and a length":     {reply: chunked + "Content-Length: 5\r\n\r\n2\r\nhe\r\n3\r\nllo\r\n0\r\n\r\n", want: "hello"},
		"long chunk":              {reply: chunked + "\r\n200000\r\n" + long + "\r\n0\r\n\r\n", want: long},
		"no chunk at length 0":    {reply: chunked + "Content-Length: 0\r\n\r\n"},
		"content like chunks":     {reply: alive + "Content-Length: 5\r\n\r\n0\r\n\r\n", want: "0\r\n\r\n"},
		"gzip in place of chunks": {reply: gzipped + zipped("hello"), want: "hello"},
		"cut chunks":              {reply: chunked + "Content-Length: 5\r\n\r\n2\r\nhe\r\n", cut: true},
		"cut gzip":                {reply: gzipped + zipped("hello")[:20], cut: true},
	} {
		for scheme, start := range map[string]func(http.Handler) *httptest.Server{"http": httptest.NewServer, "https": httptest.NewTLSServer} {
			t.Run(name+"/"+scheme, func(t *testing.T) {
				get := getter(t, start(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
					conn, _, _ := http.NewResponseController(w).Hijack()
					defer conn.Close()
					_, _ = io.WriteString(conn, tc.reply)
					if tc.cut {
						return
					}
					if n, _ := conn.Read(make([]byte, 1)); n > 0 {
						t.Error("the connection was used again")
					}
				})))
				for range 2 {
					got, _, err := get()
					if tc.cut != errors.Is(err, io.ErrUnexpectedEOF) || !tc.cut && (err != nil || got != tc.want) {
						t.Errorf("read %.40q, %v", got, err)
					}
				}
			})
		}
	}
}

func TestNewerProtocolsKeepTheirConnection(t *testing.T) {
	for _, protocol := range []string{"HTTP/1.1", "HTTP/2.0"} {
		var connections atomic.Int64
		server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "hello") }))
		server.EnableHTTP2 = protocol == "HTTP/2.0"
		server.Config.ConnState = func(_ net.Conn, state http.ConnState) {
			if state == http.StateNew {
				connections.Add(1)
			}
		}
		server.StartTLS()
		get := getter(t, server)
		for range 3 {
			if got, spoken, err := get(); err != nil || got != "hello" || spoken != protocol {
				t.Fatalf("%s: read %q, %v by %s", protocol, got, err, spoken)
			}
		}
		if n := connections.Load(); n != 1 {
			t.Errorf("%s took %d connections", protocol, n)
		}
	}
}

func TestSilentHandshakeEnds(t *testing.T) {
	silent, err := net.Listen("tcp", "127.0.0.1:0")
	testenv.Check(t, err)
	defer silent.Close()
	client := &http.Client{Transport: http10.Mend(&http.Transport{TLSHandshakeTimeout: time.Millisecond}), Timeout: testenv.Patience}
	resp, err := client.Get("https://" + silent.Addr().String())
	if err == nil {
		resp.Body.Close()
	}
	if !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("got %v, want the handshake's deadline", err)
	}
}
