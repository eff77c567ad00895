package quirks

import (
	"bytes"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"strings"
)

// Uploads counts the chunked uploads that have been neither finished nor abandoned.
func (n *Nextcloud) Uploads() int {
	n.mu.Lock()
	defer n.mu.Unlock()
	return len(n.uploads)
}

func (n *Nextcloud) serveUpload(r *http.Request) *reply {
	upload, name, _ := strings.Cut(strings.TrimPrefix(r.URL.Path, uploadsRoot+"/"), "/")
	body, err := io.ReadAll(r.Body)
	if err != nil || r.Method == move && !strings.HasPrefix(destination(r), filesRoot+"/") {
		return exception(http.StatusBadRequest, "BadRequest", "The body or the Destination header is missing")
	}
	n.mu.Lock()
	parts, exists := n.uploads[upload]
	if r.Method == move && name == ".file" && exists {
		parts = maps.Clone(parts)
		n.mu.Unlock()
		return n.assemble(r, upload, parts)
	}
	defer n.mu.Unlock()
	switch {
	case r.Method == "MKCOL" && !exists:
		n.uploads[upload] = map[string][]byte{}
		return &reply{status: http.StatusCreated}
	case !exists:
		return exception(http.StatusNotFound, "NotFound", "No such upload")
	case r.Method == http.MethodDelete:
		delete(n.uploads, upload)
		return &reply{status: http.StatusNoContent}
	case r.Method == propfind:
		listing := multistatusStart + "<D:response><D:href>" + r.URL.Path + "</D:href></D:response>" + entryXML(uploadsRoot+"/"+upload+"/.file", "0")
		for name, part := range parts {
			listing += entryXML(uploadsRoot+"/"+upload+"/"+name, strconv.Itoa(len(part)))
		}
		return &reply{status: http.StatusMultiStatus, body: listing + "</D:multistatus>"}
	case r.Method != http.MethodPut:
		return exception(http.StatusMethodNotAllowed, "MethodNotAllowed", "")
	}
	if number, err := strconv.Atoi(name); err != nil || number < 1 || number > 10_000 {
		return exception(http.StatusBadRequest, "BadRequest", "A part's name is a number from 1 to 10000")
	}
	if total, _ := strconv.ParseInt(r.Header.Get("OC-Total-Length"), 10, 64); n.options.Quota > 0 && total > n.options.Quota {
		return outOfSpace(destination(r))
	}
	parts[name] = body
	return &reply{status: http.StatusCreated}
}

// copyToUpload makes a part of a file.
func (n *Nextcloud) copyToUpload(r *http.Request) *reply {
	get := httptest.NewRequest(http.MethodGet, escapePath(r.URL.Path), nil)
	if tag := r.Header.Get("If-Match"); tag != "" {
		get.Header.Set("If-Match", tag)
	}
	source := ask(n.storage, get)
	if !source.ok() {
		return source
	}
	put := httptest.NewRequest(http.MethodPut, escapePath(destination(r)), strings.NewReader(source.body))
	put.Header.Set("Destination", escapePath(r.URL.Path))
	return n.serveUpload(put)
}

// assemble stores the parts as a PUT would, which keeps the destination's id.
func (n *Nextcloud) assemble(r *http.Request, upload string, parts map[string][]byte) *reply {
	var whole bytes.Buffer
	for i, name := range slices.Sorted(maps.Keys(parts)) {
		if len(parts[name]) < ChunkSize && i < len(parts)-1 {
			return exception(http.StatusBadRequest, "BadRequest", "Only the last part may be small")
		}
		whole.Write(parts[name])
	}
	if r.Header.Get("OC-Total-Length") != strconv.Itoa(whole.Len()) {
		return exception(http.StatusBadRequest, "BadRequest", "The parts do not add up")
	}
	put := httptest.NewRequest(http.MethodPut, escapePath(destination(r)), &whole)
	put.Header.Set("If", r.Header.Get("If"))
	put.Header.Set("X-OC-Mtime", r.Header.Get("X-OC-Mtime"))
	if r.Header.Get("Overwrite") == "F" {
		put.Header.Set("If-None-Match", "*")
	}
	answer := n.serveFile(put)
	if answer.ok() {
		n.mu.Lock()
		defer n.mu.Unlock()
		delete(n.uploads, upload)
	}
	return answer
}
