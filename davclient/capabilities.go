package davclient

import (
	"net/http"
	"slices"
	"strings"
)

// Capabilities is what the server can do. Until Connected is true it holds hopeful defaults.
type Capabilities struct {
	Connected bool
	// Server is the server's name, for people to read.
	Server string
	// Locks and SharedLocks are as advertised, until behaviour shows otherwise.
	Locks, SharedLocks bool
	// LocksNewNames means that the server is known to honour LockNew.
	LocksNewNames bool
	// Preconditions means that Match and Absent are known to be honoured on PUT and DELETE, and
	// on the destination of MOVE.
	Preconditions bool
	// ReplacesWhole means that a Put is known to be atomic: it never shows or leaves part of a file.
	ReplacesWhole bool
	// Properties is true until the server is known or seen not to store dead properties.
	Properties bool
	// PartialUpdates means that the server has identified itself as able to Patch.
	PartialUpdates bool
	// SetsModTime means that a modification time can be given to Put and SetProperties.
	SetsModTime bool
	// Executable means that the server keeps an executable bit. Put clears it.
	Executable bool
	// VolatileETags means that locks or properties change a file's tag. The client hides this.
	VolatileETags bool
	// MoveDropsID means that a Move onto a file destroys that file's shares and history.
	MoveDropsID bool
	// HidesDotfiles means that List leaves out names that start with a dot.
	HidesDotfiles bool
	// IgnoresRanges means that the server was seen to send a whole file when asked for a part.
	IgnoresRanges bool
	// ChunkedUploads means that Put sends a large file in parts, and can resume.
	ChunkedUploads bool

	root     string // escaped URL path of the root, with a trailing slash
	hrefRoot string // the root as the server's hrefs spell it, from cleanHref
	names    *nameRules
	chunks   chunking
	dialect
}

// dialect is how the server wants to be asked, and how to read its answers.
type dialect struct {
	matchForm       matchForm
	matchProven     bool // matchForm is known to work
	tagsOnMove      bool // ETags in a tagged If header are honoured on MOVE and COPY
	noIfMatchOnMove bool // there it is ignored, or applied to the destination too
	anyListPasses   bool // one true list in an If header excuses a false one for another resource
	undecodedTags   bool // a tagged URL is compared with the decoded path, so escapes never match
	prefixTags      bool // a tagged condition is also applied to names that start with the tag

	locksProven     bool     // a LOCK has worked, so a failing one is no sign that none will
	lockFailures    int      // LOCKs that drew a 500 before any had worked
	checkRefresh    evidence // a refresh may succeed for a lock that is gone, and lockdiscovery would tell
	lockNull        bool     // a file with no length, date or tag is a name that a lock reserves
	lockNullIsThere bool     // ...and If-None-Match takes it for an existing file

	propertiesProven bool
	permissions      bool // oc:permissions is worth asking for
	isCollection     bool // folders are marked only by iscollection
	tagChanges       [tagEvents]evidence

	pathDestination   bool // Destination must not name the host
	destinationProven bool
	noExpect          bool
	patchMethod       bool // partial updates are PATCH, not PUT with Content-Range
	failedWriteIs405  bool
	deletedDirIs404   bool
	emptyPutCrashes   bool
}

// evidence is what has been seen of a behaviour.
type evidence uint8

const (
	unseen evidence = iota
	seenFalse
	seenTrue
)

// Capabilities returns what is known of the server now. It never blocks.
func (c *Client) Capabilities() Capabilities { return *c.caps.Load() }

func (c *Client) learn(update func(*Capabilities)) {
	c.learning.Lock()
	defer c.learning.Unlock()
	caps := *c.caps.Load()
	update(&caps)
	c.caps.Store(&caps)
}

// identify reads an OPTIONS reply. This is the one place that knows servers by name. It goes by
// the WebDAV headers where it can, since Server often names a proxy in front.
func (caps *Capabilities) identify(header http.Header) {
	classes := headerList(header, "DAV")
	allow := strings.Join(headerList(header, "Allow"), ",")
	server := header.Get("Server")
	stableTags := [tagEvents]evidence{seenFalse, seenFalse, seenFalse}

	caps.Server = printable(server)
	caps.Locks = slices.Contains(classes, "2")
	caps.PartialUpdates = slices.Contains(classes, "sabredav-partialupdate")
	caps.patchMethod = caps.PartialUpdates

	switch sabre := header.Get("X-Sabre-Version"); {
	case slices.Contains(classes, "<http://apache.org/dav/propset/fs/1>"):
		// If-Match fails during the second in which Apache calls a new tag weak.
		caps.matchForm, caps.matchProven = matchInIfHeader, true
		caps.Preconditions, caps.tagsOnMove, caps.Executable = true, true, true
		caps.lockNull, caps.LocksNewNames, caps.ReplacesWhole, caps.propertiesProven = true, true, true, true
		caps.tagChanges, caps.checkRefresh = stableTags, seenFalse
		// A proxy that dropped Content-Range would turn a patch into the whole file.
		caps.PartialUpdates = strings.HasPrefix(server, "Apache")
	case sabre != "" || caps.patchMethod:
		caps.Server = strings.TrimSpace("sabre/dav " + printable(sabre))
		caps.Preconditions, caps.tagsOnMove = true, true
		caps.prefixTags = strings.HasPrefix(sabre, "1.")
		caps.noIfMatchOnMove = caps.prefixTags
	case strings.Contains(server, "Cyrus-HTTP/"):
		caps.Server, _, _ = strings.Cut(caps.Server, " ")
		caps.Preconditions, caps.tagsOnMove, caps.matchProven, caps.noIfMatchOnMove = true, true, true, true
		caps.anyListPasses = true
		// It refuses every UNLOCK, and forgets the properties that it accepts.
		caps.Locks, caps.Properties = false, false
		caps.lockNull, caps.lockNullIsThere = true, true
		caps.ReplacesWhole, caps.deletedDirIs404, caps.emptyPutCrashes = true, true, true
		caps.tagChanges = stableTags
		caps.names = &nameRules{characters: []string{`\`}} // dropped from its listings
	case strings.HasPrefix(allow, "get,head,put,delete,mkcol,copy,move,propfind,options") && !slices.Contains(classes, "1"):
		// nginx with dav_ext.
		caps.HidesDotfiles, caps.Properties, caps.ReplacesWhole, caps.undecodedTags = true, false, true, true
		caps.tagChanges = stableTags
	case strings.HasPrefix(server, "lighttpd") && strings.HasPrefix(allow, "propfind,delete,mkcol,put,move,copy"):
		caps.matchProven, caps.ReplacesWhole, caps.checkRefresh = true, true, seenTrue
		caps.tagChanges = stableTags
	case allow == "options,lock,delete,proppatch,copy,move,unlock,propfind":
		// Go's x/net/webdav, as in rclone.
		caps.failedWriteIs405 = true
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
