package quirks

import (
	"compress/gzip"
	"io"
	"net/http"
	"strings"
	"time"
)

const multistatusStart = `<?xml version="1.0" encoding="UTF-8"?><D:multistatus xmlns:D="DAV:">`

// BrokenFolders names the folders that [Hostile] answers for in a way that can only be an error.
func BrokenFolders() []string {
	return []string{"entities", "endless-text", "endless-entries", "nested", "bomb", "drip", "loop", "login", "foreign", "cut-short"}
}

// Hostile garbles the listings of the top folders named by [BrokenFolders], and gives the one
// named "mixed" absurd lengths and entries that must be ignored. The caller makes the folders.
func Hostile(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method != propfind || r.Header.Get("Depth") != "1" || !serveHostile(w, r, next) {
			next.ServeHTTP(w, r)
		}
	})
}

func serveHostile(w http.ResponseWriter, r *http.Request, next http.Handler) bool {
	listing := func(xml string) { (&reply{status: http.StatusMultiStatus, body: xml}).send(w) }
	switch strings.Trim(r.URL.Path, "/") {
	case "mixed":
		answer := ask(next, r)
		answer.body = editValues(answer.body, valuePattern("getcontentlength"), func(string) string { return "99999999999999999999" })
		answer.body = withEntries(answer.body, strayEntries(answer.body)...)
		answer.send(w)
	case "entities":
		listing(`<!DOCTYPE m [<!ENTITY a "aaaa"><!ENTITY b "&a;&a;&a;&a;">]><D:multistatus xmlns:D="DAV:">` +
			entryXML("/entities/&b;", "1") + "</D:multistatus>")
	case "endless-text":
		w.WriteHeader(http.StatusMultiStatus)
		repeat(w, multistatusStart+"<D:response><D:href>", "a")
	case "endless-entries":
		w.WriteHeader(http.StatusMultiStatus)
		repeat(w, multistatusStart, "<a/>")
	case "nested":
		w.WriteHeader(http.StatusMultiStatus)
		repeat(w, multistatusStart, "<D:response>")
	case "bomb":
		w.Header().Set("Content-Encoding", "gzip")
		w.WriteHeader(http.StatusMultiStatus)
		packer, _ := gzip.NewWriterLevel(w, gzip.BestSpeed)
		repeat(packer, multistatusStart, " ")
	case "drip":
		w.WriteHeader(http.StatusMultiStatus)
		for text := multistatusStart; r.Context().Err() == nil; text = " " {
			_, _ = io.WriteString(w, text) // the context tells when the client has left
			_ = http.NewResponseController(w).Flush()
			time.Sleep(50 * time.Millisecond)
		}
	case "loop":
		http.Redirect(w, r, r.URL.Path, http.StatusTemporaryRedirect)
	case "login":
		w.Header().Set("Content-Type", "text/html")
		_, _ = io.WriteString(w, "<!DOCTYPE html><html><body><form>Password: <input name=p></form></body></html>")
	case "foreign":
		listing(multistatusStart + entryXML("/etc/", "0") + entryXML("/etc/passwd", "1") + "</D:multistatus>")
	case "cut-short":
		listing(multistatusStart + entryXML("/cut-short/first", "1"))
	default:
		return false
	}
	return true
}

func strayEntries(xml string) []string {
	entries := entryPattern.FindAllString(xml, -1) // so each is there twice
	for _, href := range []string{
		"/mixed/..", "/mixed/%2e%2e", "/mixed/../escaped", "/mixed/.", "/mixed/a%2Fb", "/mixed/..%2F..%2Fescaped",
		"/mixed/nul%00", "/mixed/nul&#0;", "/mixed/sub/deeper", "/elsewhere/file", "/mixedup/file", "../escaped",
		"/mixed/" + strings.Repeat("n", 5000),
	} {
		entries = append(entries, entryXML(href, "1"))
	}
	return entries
}

// repeat writes until the client leaves.
func repeat(w io.Writer, start, piece string) {
	block := []byte(strings.Repeat(piece, 8192))
	for _, err := io.WriteString(w, start); err == nil; {
		_, err = w.Write(block)
	}
}
