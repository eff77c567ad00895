package audit

import (
	"cmp"
	"errors"
	"fmt"
	"hash/fnv"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing/iotest"
	"time"
)

const (
	// origin is never dialled: the wire is the client's transport.
	origin  = "http://127.0.0.1"
	latency = 10 * time.Millisecond
)

// request is a request on its way to the server.
type request struct {
	method string
	// path is the URL's path, once any prefix is stripped.
	path   string
	header http.Header
	body   string
	// uncut is the body as it was sent, if it has been shortened.
	uncut string
}

func (r request) String() string {
	line := r.method + " " + r.path
	if to := r.header.Get("Destination"); to != "" {
		line += " to " + strings.TrimPrefix(to, origin)
	}
	var conditions []string
	for _, name := range []string{"If-Match", "If-None-Match", "If", "Range"} {
		if r.header.Get(name) != "" {
			conditions = append(conditions, name)
		}
	}
	for _, name := range []string{"Overwrite", "Depth"} {
		if value := r.header.Get(name); value != "" {
			conditions = append(conditions, name+":"+value)
		}
	}
	if r.method == http.MethodPut {
		line += " " + strconv.Quote(r.body)
	}
	if len(conditions) > 0 {
		line += " [" + strings.Join(conditions, " ") + "]"
	}
	return line
}

type reply struct {
	// method and path are those of the request that it was made for.
	method, path string
	status       int
	header       http.Header
	body         string
	// broken means that the connection ends after body.
	broken bool
}

// exchange is one request's way through the wire.
type exchange struct {
	*wire
	notes []string
}

func (x *exchange) note(text string) { x.notes = append(x.notes, text) }

// wire is the transport between davfs and the audited server.
type wire struct {
	auditor *auditor
	seed    uint64
	// stripped is the prefix that a front takes from each request's path, and from nothing else.
	stripped string
	// connected reports whether the client has found its root.
	connected func() bool

	mu      sync.Mutex
	rules   []rule
	healed  bool
	history []reply
	counts  map[string]uint64
	total   int
}

func newWire(a *auditor, random *rand.Rand) *wire {
	w := &wire{auditor: a, seed: random.Uint64(), counts: map[string]uint64{}}
	count := 1 + random.IntN(3)
	if oneIn(random, 8) {
		w.stripped = "/" + prefix
		count--
	}
	for range count {
		w.rules = append(w.rules, drawRule(random))
	}
	return w
}

func (w *wire) String() string {
	var text string
	if w.stripped != "" {
		text = "wire: strips " + w.stripped + "\n"
	}
	for _, r := range w.rules {
		text += "wire: " + r.String() + "\n"
	}
	return text
}

func (w *wire) mountURL() string { return origin + w.stripped + "/" + mounted + "/" }

// heal ends the mutations, but for the prefix.
func (w *wire) heal() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.healed = true
}

func (w *wire) requests() int {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.total
}

func (w *wire) RoundTrip(r *http.Request) (*http.Response, error) {
	var body []byte
	if r.Body != nil {
		var err error
		body, err = io.ReadAll(r.Body)
		if err := errors.Join(err, r.Body.Close()); err != nil {
			return nil, err
		}
	}
	select {
	case <-time.After(latency):
	case <-r.Context().Done():
		return nil, r.Context().Err()
	}
	path := cmp.Or(strings.TrimPrefix(r.URL.Path, w.stripped), "/")
	answer := w.carry(request{method: r.Method, path: path, header: r.Header.Clone(), body: string(body)})

	var content io.Reader = strings.NewReader(answer.body)
	if answer.broken {
		content = io.MultiReader(content, iotest.ErrReader(io.ErrUnexpectedEOF))
	}
	length, err := strconv.ParseInt(answer.header.Get("Content-Length"), 10, 64)
	if err != nil {
		length = -1
	}
	// HTTP itself gives these no body.
	if r.Method == http.MethodHead {
		content = http.NoBody
	} else if answer.status == http.StatusNoContent || answer.status == http.StatusNotModified {
		content, length = http.NoBody, 0
	}
	return &http.Response{
		StatusCode: answer.status, Status: fmt.Sprint(answer.status, " ", http.StatusText(answer.status)),
		Proto: "HTTP/1.1", ProtoMajor: 1, ProtoMinor: 1,
		Header: answer.header.Clone(), Body: io.NopCloser(content), ContentLength: length, Request: r,
	}, nil
}

func (w *wire) carry(r request) reply {
	connected := w.connected()
	w.mu.Lock()
	defer w.mu.Unlock()
	w.total++
	// Chance goes by the request and not by its turn, which differs from run to run.
	key := r.method + r.path
	w.counts[key]++
	hash := fnv.New64a()
	_, _ = fmt.Fprint(hash, key, w.counts[key]) // a hash takes all
	random := rand.New(rand.NewPCG(w.seed, hash.Sum64()))

	x := &exchange{wire: w}
	next := x.forward
	for _, each := range w.rules {
		if !w.healed && each.applies(r, random) && (connected || !each.redirects) {
			inner := next
			next = func(r request) reply { return each.mutate(x, r, random, inner) }
		}
	}
	answer := next(r)

	line := fmt.Sprintf("%s%v: %d", indent, r, answer.status)
	if r.method == http.MethodGet && answer.status < 300 {
		line += fmt.Sprintf(" %.40q", answer.body)
	}
	if len(x.notes) > 0 {
		line += "  ** " + strings.Join(x.notes, "; ")
	}
	w.auditor.trace.add(line)
	if w.auditor.finding() != "" {
		w.auditor.trace.stop()
	}
	return answer
}

func (x *exchange) forward(r request) reply {
	out := httptest.NewRequest(r.method, origin+(&url.URL{Path: r.path}).EscapedPath(), strings.NewReader(r.body))
	out.Header = r.header
	served := x.auditor.serve(out, r.uncut)
	answer := reply{method: r.method, path: r.path, status: served.Code, header: served.Header(), body: served.Body.String()}
	answer.header.Set("Date", time.Now().UTC().Format(http.TimeFormat))
	if r.method != http.MethodHead {
		answer.header.Set("Content-Length", strconv.Itoa(len(answer.body)))
	}
	x.history = append(x.history, answer)
	return answer
}

// earlier returns the server's replies so far that match.
func (w *wire) earlier(match func(reply) bool) []reply {
	return slices.DeleteFunc(slices.Clone(w.history), func(r reply) bool { return !match(r) })
}
