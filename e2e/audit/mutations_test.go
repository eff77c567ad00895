package audit

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/davfs/davfs/internal/base/davpath"
)

const propfind = "PROPFIND"

var (
	changes = []string{"PUT", "DELETE", "MOVE", "COPY"}
	methods = slices.Concat(changes, []string{"GET", propfind, "LOCK", "UNLOCK", "MKCOL", "PROPPATCH", "HEAD", "OPTIONS"})
)

// mutation answers a request. next is the rest of the way to the server.
type mutation func(x *exchange, r request, random *rand.Rand, next func(request) reply) reply

// rule is a mutation and the requests that it meets.
type rule struct {
	what    string
	mutate  mutation
	methods []string
	// below is the path at and below which it applies, to one request in rarity.
	below     string
	rarity    int
	redirects bool
}

func (r rule) String() string {
	return fmt.Sprintf("%s, for 1 in %d of %s under /%s", r.what, r.rarity, strings.Join(r.methods, " "), r.below)
}

func (r rule) applies(req request, random *rand.Rand) bool {
	return slices.Contains(r.methods, req.method) && davpath.Within(strings.Trim(req.path, "/"), r.below) && oneIn(random, r.rarity)
}

func drawRule(random *rand.Rand) rule {
	r := rule{rarity: pick(random, 1, 1, 2, 4, 10)}
	// One of the methods that carry content or destroy it, and often others.
	first, others := pick(random, methods[:7]...), pick(random, 0, 0, 3, 10)
	for _, method := range methods {
		if method == first || random.IntN(10) < others {
			r.methods = append(r.methods, method)
		}
	}
	if oneIn(random, 4) {
		r.below = onServer(programPath(random))
	}
	// A wire that lets no listing through would leave nothing to test.
	if r.below == "" && slices.Contains(r.methods, propfind) {
		r.rarity = max(r.rarity, 4)
	}
	switch random.IntN(5) {
	case 0:
		r.what, r.mutate = inPlaceOfReply(random, otherStatus(random))
	case 1:
		r.what, r.mutate = inPlaceOfReply(random, redirect(random))
		r.redirects = true
	case 2:
		r.what, r.mutate = inPlaceOfReply(random, replay(random))
	case 3:
		r.what, r.mutate = shorten(random)
	default:
		r.what, r.mutate = misread(random)
		if first == propfind {
			r.methods = slices.DeleteFunc(r.methods, func(method string) bool { return slices.Contains(changes, method) })
		} else {
			r.methods = slices.DeleteFunc(r.methods, func(method string) bool { return method == propfind })
		}
	}
	return r
}

// forgery makes a false reply, and says what it is. genuine is empty if the server was not asked.
type forgery struct {
	what string
	make func(x *exchange, r request, random *rand.Rand, genuine reply) (forged reply, note string, ok bool)
}

// inPlaceOfReply uses a forgery without asking the server, after it, or only after its refusal.
func inPlaceOfReply(random *rand.Rand, f forgery) (string, mutation) {
	const unasked, refusal = "without asking the server", "for a refusal"
	when := pick(random, unasked, unasked, refusal, "after asking the server")
	return f.what + " " + when, func(x *exchange, r request, random *rand.Rand, next func(request) reply) reply {
		genuine := reply{header: http.Header{"Content-Length": {"0"}}}
		if when != unasked {
			if genuine = next(r); when == refusal && genuine.status < 400 {
				return genuine
			}
		}
		forged, note, ok := f.make(x, r, random, genuine)
		switch {
		case !ok && when == unasked:
			return next(r)
		case !ok:
			return genuine
		case when == unasked:
			x.note(note + ", server not asked")
		default:
			x.note(fmt.Sprintf("%s, server said %d", note, genuine.status))
		}
		return forged
	}
}

// anyStatus draws from all that have a name. Half are from those that WebDAV gives a meaning.
func anyStatus(random *rand.Rand) int {
	if oneIn(random, 2) {
		return pick(random, 200, 201, 204, 207, 400, 403, 404, 405, 409, 412, 423, 500, 501, 502, 507)
	}
	for {
		if status := 200 + random.IntN(400); http.StatusText(status) != "" {
			return status
		}
	}
}

func otherStatus(random *rand.Rand) forgery {
	always, what := 0, "any status"
	if !oneIn(random, 3) {
		always = anyStatus(random)
		what = fmt.Sprint("status ", always)
	}
	return forgery{what, func(_ *exchange, _ request, random *rand.Rand, answer reply) (reply, string, bool) {
		if answer.status = always; always == 0 {
			answer.status = anyStatus(random)
		}
		return answer, "false status", true
	}}
}

func redirect(random *rand.Rand) forgery {
	location := func(random *rand.Rand) string {
		path := anyPath(random)
		if path != "" && isFolderName(path) {
			path += "/"
		}
		return "/" + path
	}
	status, always, what := pick(random, 301, 302, 303, 307, 308), "", "any path"
	if oneIn(random, 2) {
		always = location(random)
		what = always
	}
	return forgery{fmt.Sprint(status, " to ", what), func(x *exchange, r request, random *rand.Rand, _ reply) (reply, string, bool) {
		to := always
		if to == "" {
			to = location(random)
		}
		header := http.Header{"Location": {origin + x.stripped + to}, "Content-Length": {"0"}}
		return reply{status: status, header: header}, "redirect to " + to, to != r.path
	}}
}

func replay(random *rand.Rand) forgery {
	const sameURL, sameMethod = "an earlier reply to that method and URL", "an earlier reply to that method"
	what := pick(random, sameURL, sameURL, sameMethod, "any earlier reply")
	return forgery{what, func(x *exchange, r request, random *rand.Rand, _ reply) (reply, string, bool) {
		name, lastEvidence := strings.Trim(r.path, "/"), false
		x.auditor.expect(func(i *intent, _ tree) { lastEvidence = r.method == propfind && slices.Contains(i.ifEmpty, name) })
		lastEvidence = lastEvidence && x.auditor.isFolder(name)
		choices := x.earlier(func(old reply) bool {
			method, path := old.method == r.method, strings.Trim(old.path, "/") == name
			switch {
			case method && path:
				return !lastEvidence
			case what == sameURL:
				return false
			}
			return method || what != sameMethod
		})
		if len(choices) == 0 {
			return reply{}, "", false
		}
		old := choices[random.IntN(len(choices))]
		return old, "earlier reply to " + old.method + " " + old.path, true
	}}
}

func shorten(random *rand.Rand) (string, mutation) {
	const matching, unstated = "with a length to match", "with no length"
	how := pick(random, matching, matching, unstated, "by a broken connection")
	// A fault that always cuts at one place is harder to notice.
	tenths, steady := random.IntN(10), oneIn(random, 2)
	return "a body cut short " + how, func(x *exchange, r request, random *rand.Rand, next func(request) reply) reply {
		cut := func(body string) string {
			if steady {
				return body[:len(body)*tenths/10]
			}
			return body[:random.IntN(len(body))]
		}
		if r.method == http.MethodPut && r.body != "" && r.uncut == "" {
			r.uncut, r.body = r.body, cut(r.body)
			x.note(fmt.Sprintf("upload cut to %q", r.body))
			return next(r)
		}
		answer := next(r)
		if answer.body == "" {
			return answer
		}
		answer.body, answer.header = cut(answer.body), answer.header.Clone()
		x.note(fmt.Sprintf("reply cut to %d bytes", len(answer.body)))
		switch how {
		case matching:
			answer.header.Set("Content-Length", strconv.Itoa(len(answer.body)))
		case unstated:
			answer.header.Del("Content-Length")
		default:
			answer.broken = true
		}
		return answer
	}
}

// resourceTag finds the URLs of an If header, and not its lock tokens.
var resourceTag = regexp.MustCompile(`<(http://|/)[^>]*>`)

func misread(random *rand.Rand) (string, mutation) {
	from, to := onServer(programPath(random)), anyPath(random)
	if oneIn(random, 4) {
		from, to = mounted, pick(random, "", prefix+"/"+mounted, onServer(pick(random, programFolders...)))
	}
	return fmt.Sprintf("/%s read as /%s", from, to), func(x *exchange, r request, _ *rand.Rand, next func(request) reply) reply {
		read := func(path string) string {
			name := strings.Trim(path, "/")
			if !davpath.Within(name, from) || slices.Contains(changes[1:], r.method) && x.auditor.isFolder(name) {
				return path
			}
			return "/" + strings.TrimPrefix(to+strings.TrimPrefix(path, "/"+from), "/")
		}
		readURL := func(raw string) string {
			u, err := url.Parse(raw)
			if err != nil {
				return raw
			}
			u.Path, u.RawPath = read(u.Path), ""
			return u.String()
		}
		sent := r.String()
		r.path, r.header = read(r.path), r.header.Clone()
		if destination := r.header.Get("Destination"); destination != "" {
			r.header.Set("Destination", readURL(destination))
		}
		if conditions := r.header.Get("If"); conditions != "" {
			r.header.Set("If", resourceTag.ReplaceAllStringFunc(conditions, func(tag string) string {
				return "<" + readURL(strings.Trim(tag, "<>")) + ">"
			}))
		}
		if r.String() != sent {
			x.note(fmt.Sprintf("/%s read as /%s", from, to))
		}
		return next(r)
	}
}
