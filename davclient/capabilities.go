package davclient

import (
	"net/http"
	"slices"
	"strings"
)

// Capabilities is what the server can do. What says that something is worth trying starts from the
// server's description of itself. What lets a check be skipped is false until it has been proved;
// see [Client.Evidence].
type Capabilities struct {
	Connected bool
	// Server is the server's name, for people to read.
	Server string

	// Locks and SharedLocks are as advertised, until behaviour shows otherwise.
	Locks, SharedLocks bool
	// LocksNewNames means that LockNew is worth trying.
	LocksNewNames bool
	// RefreshFromStart means that a refresh may count its timeout from when the lock was taken.
	RefreshFromStart bool
	// Properties is true until the server is seen not to store dead properties.
	Properties bool
	// PartialUpdates means that the server has identified itself as able to Patch.
	PartialUpdates bool
	// SetsModTime means that a modification time can be given to Put and SetProperties.
	SetsModTime bool
	// Executable means that the server keeps an executable bit. Put clears it.
	Executable bool
	// MoveDropsID means that a Move onto a file destroys that file's shares and history.
	MoveDropsID bool
	// ChunkedUploads means that Put sends a large file in parts, and can resume.
	ChunkedUploads bool

	// VolatileETags means that locks or properties change a file's tag. The client hides this.
	VolatileETags bool
	// HidesDotfiles means that List leaves out names that start with a dot.
	HidesDotfiles bool
	// IgnoresRanges means that the server was seen to send a whole file when asked for a part.
	IgnoresRanges bool

	// Preconditions means that Match and Absent are proved to be honoured on PUT and DELETE, and
	// on the destination of MOVE.
	Preconditions bool
	// ReplacesWhole means that a Put is proved to be atomic: it never shows or leaves part of a file.
	ReplacesWhole bool
	// PatchesInPlace means that Patch is proved to work without the rest of the file being moved.
	PatchesInPlace bool
	// MoveKeepsVersion and MoveKeepsProperties say what the Move of a file is proved to leave as it was.
	MoveKeepsVersion, MoveKeepsProperties bool
	// ListsTrueLengths means that content has always had the length that was listed.
	ListsTrueLengths bool

	root     string // escaped URL path of the root, with a trailing slash
	hrefRoot string // the root as the server's hrefs spell it, from cleanHref
	// software and offers are how the server describes itself.
	software, offers string
	names            *nameRules
	chunks           chunking
	hints
	// lockFailures counts the files that could not be locked before any could.
	lockFailures int
	locksWork    bool
	// locksOnlyFiles means that locks on free names have failed, and none has worked.
	locksOnlyFiles, locksFreeNames bool
	storesNoEmptyFile              bool
}

// hints is what the server's description of itself suggests: what to try first, what is worth
// testing, and how to read a refusal. None of it spares a check.
type hints struct {
	matchForm, tokenForm int
	prefixTags           bool // a tagged condition is also applied to names that start with the tag
	patchMethod          bool // partial updates are PATCH, not PUT with Content-Range
	ownCloud             bool // it has that family's properties
	nextcloud            bool // some of its tags and properties pass for better than they are
	isCollection         bool // folders are marked only by iscollection

	mayReplaceWhole, mayReserveNames, mayHideDotfiles, mayNotUnlock bool

	failedWriteIs405, deletedDirIs404 bool
}

// Capabilities returns what is known of the server now. It never blocks.
func (c *Client) Capabilities() Capabilities { return *c.caps.Load() }

func (c *Client) learn(update func(*Capabilities)) {
	c.learning.Lock()
	defer c.learning.Unlock()
	caps := *c.caps.Load()
	update(&caps)
	c.caps.Store(&caps)
}

// derive brings the fields that follow from verdicts up to date.
func (caps *Capabilities) derive(verdicts map[claim]Verdict) {
	proved := func(claims ...claim) bool {
		return !slices.ContainsFunc(claims, func(each claim) bool { return verdicts[each] != Proved })
	}
	anyDisproved := func(claims ...claim) bool {
		return slices.ContainsFunc(claims, func(each claim) bool { return verdicts[each] == Disproved })
	}
	caps.Preconditions = proved(putMatch, putAbsent, deleteMatch, moveTargetMatch, moveAbsent)
	caps.ReplacesWhole = proved(replacesWhole)
	caps.ListsTrueLengths = proved(trueLengths)
	caps.MoveKeepsVersion, caps.MoveKeepsProperties = proved(moveKeepsVersion), proved(moveKeepsProperties)
	caps.VolatileETags = anyDisproved(lockKeepsTag, unlockKeepsTag, propertiesKeepTag)
	caps.Properties = !anyDisproved(keepsFileProperties)
	caps.HidesDotfiles = anyDisproved(listsDotfiles) || caps.mayHideDotfiles && !proved(listsDotfiles)
	caps.LocksNewNames = (caps.mayReserveNames || proved(lockOnlyReserves)) && !anyDisproved(lockOnlyReserves, lockAbsent)
	caps.PartialUpdates = caps.PartialUpdates && !anyDisproved(patchesInPlace)
	// A server that does not know PATCH refuses it, but one that ignores Content-Range stores the piece as the whole.
	caps.PatchesInPlace = caps.PartialUpdates && (caps.patchMethod || proved(patchesInPlace))
}

// identify reads an OPTIONS reply. This is the one place that knows servers by name. It goes by
// the WebDAV headers where it can, since Server often names a proxy in front.
func (caps *Capabilities) identify(header http.Header) {
	classes := headerList(header, "DAV")
	allow := strings.Join(headerList(header, "Allow"), ",")
	server := header.Get("Server")

	caps.Server, caps.offers = printable(server), identityOf(header, "DAV", "Allow")
	caps.Locks = slices.Contains(classes, "2")
	caps.PartialUpdates = slices.Contains(classes, "sabredav-partialupdate")
	caps.patchMethod = caps.PartialUpdates

	switch sabre := header.Get("X-Sabre-Version"); {
	case slices.Contains(classes, "<http://apache.org/dav/propset/fs/1>"):
		// If-Match fails during the second in which Apache calls a new tag weak.
		caps.matchForm = matchInIf
		caps.Executable, caps.PartialUpdates, caps.mayReserveNames, caps.mayReplaceWhole = true, true, true, true
	case sabre != "" || caps.patchMethod:
		caps.Server = strings.TrimSpace("sabre/dav " + printable(sabre))
		caps.prefixTags = strings.HasPrefix(sabre, "1.")
	case strings.Contains(server, "Cyrus-HTTP/"):
		caps.Server, _, _ = strings.Cut(caps.Server, " ")
		caps.mayNotUnlock, caps.mayReplaceWhole, caps.deletedDirIs404 = true, true, true
		caps.names = &nameRules{characters: []string{`\`}} // dropped from its listings
	case strings.HasPrefix(allow, "get,head,put,delete,mkcol,copy,move,propfind,options") && !slices.Contains(classes, "1"):
		// nginx with dav_ext, which compares a tagged URL with the decoded path.
		caps.mayHideDotfiles, caps.mayReplaceWhole, caps.tokenForm = true, true, tokenUntagged
	case strings.HasPrefix(server, "lighttpd"):
		caps.mayReplaceWhole = true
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
