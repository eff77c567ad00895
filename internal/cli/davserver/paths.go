package davserver

import (
	"fmt"
	"io/fs"
	"mime"
	"net/http"
	"net/url"
	"path"
	"path/filepath"
	"strings"
	"syscall"
)

// stagingPrefix starts the names under which uploads and copies are built in
// the root folder. Clients can neither see nor use such names.
const stagingPrefix = ".davserver-staging-"

// pathOf turns the decoded path of a URL into a path of this package.
func (s *Server) pathOf(urlPath string) (string, error) {
	rest, ok := strings.CutPrefix(path.Clean("/"+urlPath)+"/", s.prefix+"/")
	switch {
	case !ok:
		return "", refuse(http.StatusNotFound)
	case strings.ContainsRune(rest, 0):
		return "", refuse(http.StatusBadRequest)
	case strings.HasPrefix(rest, stagingPrefix):
		return "", refuse(http.StatusForbidden)
	}
	return strings.TrimSuffix(rest, "/"), nil
}

// pathOfURL reads a URL in a header. Its host is not compared with ours, since
// proxies stand in between.
func (s *Server) pathOfURL(raw string) (string, error) {
	u, err := url.Parse(raw)
	if err != nil || raw == "" {
		return "", refuse(http.StatusBadRequest)
	}
	return s.pathOf(u.Path)
}

// href returns the DAV:href element for a path.
func (s *Server) href(p string) string {
	return "<D:href>" + escapeXML((&url.URL{Path: s.prefix + "/" + p}).EscapedPath()) + "</D:href>"
}

func (s *Server) local(p string) string { return filepath.Join(s.dir, p) }

func parent(p string) string { return p[:max(strings.LastIndexByte(p, '/'), 0)] }

// within reports whether p is folder or lies below it.
func within(p, folder string) bool {
	return folder == "" || p == folder || strings.HasPrefix(p, folder+"/")
}

// etag relies on [Server.stamp], which gives no two versions the same time.
// The inode and size tell apart files that were put straight into the folder.
func etag(info fs.FileInfo) string {
	var inode uint64
	if stat, ok := info.Sys().(*syscall.Stat_t); ok {
		inode = stat.Ino
	}
	return fmt.Sprintf(`"%x-%x-%x"`, info.ModTime().UnixNano(), inode, info.Size())
}

func contentType(p string) string {
	if known := mime.TypeByExtension(path.Ext(p)); known != "" {
		return known
	}
	return "application/octet-stream"
}
