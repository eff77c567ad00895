package auth

import (
	"net/http"
	"net/http/httptest"
	"testing"
)

func TestOnlyLargeRangesOverHTTP2AreSpreadOverConnections(t *testing.T) {
	for _, c := range []struct {
		http2    bool
		byteSpan string
		want     int
	}{{true, "bytes=0-1048575", 3}, {true, "bytes=0-4095", 1}, {false, "bytes=0-1048575", 1}} {
		server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Peer", r.RemoteAddr)
		}))
		server.EnableHTTP2 = c.http2
		server.StartTLS()
		trusting, _ := server.Client().Transport.(*http.Transport)
		l := newLanes(6, trusting.Clone)
		peers := map[string]bool{}
		for range 10 {
			req, _ := http.NewRequestWithContext(t.Context(), http.MethodGet, server.URL, nil)
			req.Header.Set("Range", c.byteSpan)
			resp, err := l.RoundTrip(req)
			if err != nil {
				t.Fatal(err)
			}
			peers[resp.Header.Get("Peer")] = true
			resp.Body.Close()
		}
		equal(t, "connections for "+c.byteSpan, len(peers), c.want)
		l.CloseIdleConnections()
		server.Close()
	}
}
