package proof

import (
	"net/http"
	"slices"
	"strings"

	"github.com/davfs/davfs/internal/dav/fault"
)

// Identify reads an OPTIONS reply. This is the one place that knows servers by name. It goes by
// the WebDAV headers where it can, since Server often names a proxy in front.
func (caps *Profile) Identify(header http.Header) {
	classes := headerList(header, "DAV")
	allow := strings.Join(headerList(header, "Allow"), ",")
	server := header.Get("Server")

	caps.Server, caps.Offers = fault.Printable(server), identityOf(header, "DAV", "Allow")
	caps.Locks = slices.Contains(classes, "2")
	caps.PartialUpdates = slices.Contains(classes, "sabredav-partialupdate")
	caps.PatchMethod = caps.PartialUpdates

	switch sabre := header.Get("X-Sabre-Version"); {
	case slices.Contains(classes, "<http://apache.org/dav/propset/fs/1>"):
		// If-Match fails during the second in which Apache calls a new tag weak.
		caps.MatchForm = MatchInIf
		caps.Executable, caps.PartialUpdates, caps.MayReserveNames, caps.MayReplaceWhole = true, true, true, true
	case sabre != "" || caps.PatchMethod:
		caps.Server = strings.TrimSpace("sabre/dav " + fault.Printable(sabre))
		caps.PrefixTags = strings.HasPrefix(sabre, "1.")
	case strings.Contains(server, "Cyrus-HTTP/"):
		caps.Server, _, _ = strings.Cut(caps.Server, " ")
		caps.MayNotUnlock, caps.MayReplaceWhole, caps.DeletedDirIs404 = true, true, true
		caps.Names = &NameRules{Characters: []string{`\`}} // dropped from its listings
	case strings.HasPrefix(allow, "get,head,put,delete,mkcol,copy,move,propfind,options") && !slices.Contains(classes, "1"):
		// nginx with dav_ext, which compares a tagged URL with the decoded path.
		caps.MayHideDotfiles, caps.MayReplaceWhole, caps.TokenForm = true, true, TokenUntagged
	case strings.HasPrefix(server, "lighttpd"):
		caps.MayReplaceWhole = true
	case allow == "options,lock,delete,proppatch,copy,move,unlock,propfind":
		// Go's x/net/webdav, as in rclone.
		caps.FailedWriteIs405 = true
	}
}

// headerList returns the comma-separated items of a header, in lower case.
func headerList(header http.Header, name string) []string {
	var items []string
	for _, line := range header.Values(name) {
		for item := range strings.SplitSeq(line, ",") {
			items = append(items, strings.ToLower(strings.TrimSpace(item)))
		}
	}
	return items
}
