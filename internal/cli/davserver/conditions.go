package davserver

import (
	"io/fs"
	"net/http"
	"slices"
	"strings"
)

// condition is one term of an If header: a lock token or an ETag.
type condition struct {
	not   bool
	token string
	etag  string
}

// ifHeader holds, for each resource that an If header names, the lists of
// conditions of which one must hold in full.
type ifHeader map[string][][]condition

// parseIf parses an If header. Untagged lists apply to the path self.
func parseIf(text, self string, resolve func(url string) (string, error)) (ifHeader, error) {
	header := ifHeader{}
	for text = strings.TrimSpace(text); text != ""; text = strings.TrimSpace(text) {
		if tag, rest, ok := cutBracketed(text, "<", ">"); ok {
			var err error
			if self, err = resolve(tag); err != nil {
				return nil, err
			}
			text = strings.TrimSpace(rest)
		}
		list, rest, ok := parseList(text)
		if !ok {
			return nil, refuse(http.StatusBadRequest)
		}
		header[self] = append(header[self], list)
		text = rest
	}
	return header, nil
}

func parseList(text string) (list []condition, rest string, ok bool) {
	text, ok = strings.CutPrefix(text, "(")
	for ok {
		text = strings.TrimSpace(text)
		if after, closed := strings.CutPrefix(text, ")"); closed {
			return list, after, len(list) > 0
		}
		var term condition
		text, term.not = strings.CutPrefix(text, "Not")
		text = strings.TrimSpace(text)
		if strings.HasPrefix(text, "[") {
			term.etag, text, ok = cutBracketed(text, "[", "]")
		} else {
			term.token, text, ok = cutBracketed(text, "<", ">")
		}
		list = append(list, term)
	}
	return nil, "", false
}

func cutBracketed(text, opening, closing string) (inside, rest string, ok bool) {
	if text, ok = strings.CutPrefix(text, opening); !ok {
		return "", "", false
	}
	return strings.Cut(text, closing)
}

// submits reports whether the header shows that the client knows a token.
func (h ifHeader) submits(token string) bool {
	for _, lists := range h {
		for _, list := range lists {
			if slices.Contains(list, condition{token: token}) {
				return true
			}
		}
	}
	return false
}

// checkConditions evaluates If, If-Match and If-None-Match. current is the
// request's resource, or nil if there is none.
//
// Every resource named in If must pass, as in RFC 2518. RFC 4918 is content
// with one, which would let a MOVE's lock token excuse a changed destination.
func (s *Server) checkConditions(req *request, current fs.FileInfo) error {
	for path, lists := range req.conditions {
		info, err := s.find(path)
		if err != nil {
			return err
		}
		if !slices.ContainsFunc(lists, func(list []condition) bool { return s.holds(list, path, info) }) {
			return refuse(http.StatusPreconditionFailed)
		}
	}
	match, noneMatch := req.Header.Get("If-Match"), req.Header.Get("If-None-Match")
	if match != "" && !matchesAny(match, current) || noneMatch != "" && matchesAny(noneMatch, current) {
		return refuse(http.StatusPreconditionFailed)
	}
	return nil
}

func (s *Server) holds(list []condition, path string, info fs.FileInfo) bool {
	for _, term := range list {
		met := info != nil && term.etag == etag(info)
		if term.token != "" {
			met = s.locks.withToken(path, term.token) != nil
		}
		if met == term.not {
			return false
		}
	}
	return true
}

func matchesAny(tags string, info fs.FileInfo) bool {
	if info == nil {
		return false
	}
	for tag := range strings.SplitSeq(tags, ",") {
		if tag = strings.TrimSpace(tag); tag == "*" || tag == etag(info) {
			return true
		}
	}
	return false
}
