package quirks

import (
	"crypto/rand"
	"fmt"
	"io"
	"net/http"
	"path"
	"strings"
	"time"
)

// frontQuirks are about HTTP, and what stands in front of a server.
func frontQuirks() []Quirk {
	// Apache behind a proxy that ends TLS.
	behindTLS := quirk("BehindTLSProxy", requests, refuseWhen(func(r *http.Request, _ http.Handler) int {
		switch to := r.Header.Get("Destination"); {
		case strings.HasPrefix(to, "https:"):
			return http.StatusBadGateway
		case strings.HasPrefix(to, "/"):
			return http.StatusBadRequest
		}
		return 0
	})).settling(destinationForm)
	behindTLS.tls = true
	// copyparty.
	guests := siteQuirk("AnswersGuests", requests, answerGuests)
	guests.login = true
	return []Quirk{
		// XRootD and dCache. It comes before the guests, as the node asks for no password.
		siteQuirk("PutGoesToDataNode", requests, dataNode),
		behindTLS,
		guests,
		// chezdav.
		quirk("ExpectStoresNothing", requests, refuseIf(http.StatusCreated, func(r *http.Request) bool {
			return r.Method == http.MethodPut && r.Header.Get("Expect") != ""
		})).settling(expect),
		quirk("MkcolNeedsLength", requests, refuseIf(http.StatusLengthRequired, func(r *http.Request) bool {
			return r.Method == "MKCOL" && r.Header.Get("Content-Length") == ""
		})),
		// PyWebDAV.
		quirk("ChunkedHTTP10", wire, around(chunkedHTTP10)).settling(framing),
	}
}

// answerGuests never asks for credentials. Without them, it shows an empty root.
func answerGuests(s *site) Wrapper {
	return around(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		name, secret, _ := r.BasicAuth()
		switch {
		case name == user && secret == password:
			next.ServeHTTP(w, r)
		case !isReading(r):
			w.WriteHeader(http.StatusForbidden)
		case path.Clean(r.URL.Path) == path.Clean(s.quirk.root+"/"):
			r.Header.Set("Depth", "0")
			next.ServeHTTP(w, r)
		default:
			http.NotFound(w, r)
		}
	})
}

// dataNode sends each PUT on to another origin, which wants the ticket and must not be told the password.
func dataNode(s *site) Wrapper {
	return func(next http.Handler) http.Handler {
		ticket := "ticket=" + rand.Text()
		node := s.listen(refuseIf(http.StatusForbidden, func(r *http.Request) bool {
			if r.Header.Get("Authorization") != "" {
				s.t.Errorf("%s %s: credentials were sent to the data node", r.Method, r.URL.Path)
			}
			return r.Method != http.MethodPut || r.URL.RawQuery != ticket
		})(next))
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.Method != http.MethodPut {
				next.ServeHTTP(w, r)
				return
			}
			w.Header().Set("Location", node.URL+r.URL.EscapedPath()+"?"+ticket)
			w.WriteHeader(http.StatusTemporaryRedirect)
		})
	}
}

// chunkedHTTP10 speaks HTTP/1.0, yet sends a 207 in chunks, with the length of what is in them.
func chunkedHTTP10(w http.ResponseWriter, r *http.Request, next http.Handler) {
	answer := ask(next, r)
	if r.Header.Get("Expect") == "" {
		_, _ = io.Copy(io.Discard, r.Body) // or closing would reset the connection
	}
	conn, out, err := http.NewResponseController(w).Hijack()
	if err != nil {
		panic(err)
	}
	defer conn.Close()
	if r.Method == http.MethodHead {
		answer.body = ""
	} else {
		answer.header.Set("Content-Length", fmt.Sprint(len(answer.body)))
	}
	if answer.status == http.StatusMultiStatus {
		answer.header.Set("Transfer-Encoding", "chunked")
		answer.body = fmt.Sprintf("%x\r\n%s\r\n0\r\n\r\n", len(answer.body), answer.body)
	}
	answer.header.Set("Date", time.Now().UTC().Format(http.TimeFormat))
	// A client that has left needs no answer.
	_, _ = fmt.Fprintf(out, "HTTP/1.0 %d %s\r\n", answer.status, http.StatusText(answer.status))
	_ = answer.header.Write(out)
	_, _ = out.WriteString("\r\n" + answer.body)
	_ = out.Flush()
}
