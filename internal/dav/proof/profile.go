package proof

import "slices"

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
}

// Profile is the one value that says what the server can do and how it wants to be asked.
type Profile struct {
	Capabilities

	Root     string // escaped URL path of the root, with a trailing slash
	HrefRoot string // the root as the server's hrefs spell it, from naming.CleanHref
	// Software and Offers are how the server describes itself.
	Software, Offers string
	Names            *NameRules
	Chunks           Chunking
	// SpaceTrash and Drives are the escaped URL paths of each space's trash and quota, if the server has spaces.
	SpaceTrash, Drives string
	Hints
	// LockFailures counts the files that could not be locked before any could.
	LockFailures int
	LocksWork    bool
	// LocksOnlyFiles means that locks on free names have failed, and none has worked.
	LocksOnlyFiles, LocksFreeNames bool
	StoresNoEmptyFile              bool
}

// Hints is what the server's description of itself suggests: what to try first, what is worth
// testing, and how to read a refusal. None of it spares a check.
type Hints struct {
	MatchForm, TokenForm int
	PrefixTags           bool // a tagged condition is also applied to names that start with the tag
	PatchMethod          bool // partial updates are PATCH, not PUT with Content-Range
	OwnCloud             bool // it has that family's properties
	Nextcloud            bool // some of its tags and properties pass for better than they are
	IsCollection         bool // folders are marked only by iscollection

	MayReplaceWhole, MayReserveNames, MayHideDotfiles, MayNotUnlock bool

	FailedWriteIs405, DeletedDirIs404 bool
}

// derive brings the fields that follow from verdicts up to date.
func (caps *Profile) derive(verdicts map[Behaviour]Verdict) {
	proved := func(behaviours ...Behaviour) bool {
		return !slices.ContainsFunc(behaviours, func(each Behaviour) bool { return verdicts[each] != Proved })
	}
	anyDisproved := func(behaviours ...Behaviour) bool {
		return slices.ContainsFunc(behaviours, func(each Behaviour) bool { return verdicts[each] == Disproved })
	}
	caps.Preconditions = proved(PutMatch, PutAbsent, DeleteMatch, MoveTargetMatch, MoveAbsent)
	caps.ReplacesWhole = proved(ReplacesWhole)
	caps.ListsTrueLengths = proved(TrueLengths)
	caps.MoveKeepsVersion, caps.MoveKeepsProperties = proved(MoveKeepsVersion), proved(MoveKeepsProperties)
	caps.VolatileETags = anyDisproved(LockKeepsTag, UnlockKeepsTag, PropertiesKeepTag)
	caps.Properties = !anyDisproved(KeepsFileProperties)
	caps.HidesDotfiles = anyDisproved(ListsDotfiles) || caps.MayHideDotfiles && !proved(ListsDotfiles)
	caps.LocksNewNames = (caps.MayReserveNames || proved(LockOnlyReserves)) && !anyDisproved(LockOnlyReserves, LockAbsent)
	caps.PartialUpdates = caps.PartialUpdates && !anyDisproved(PatchesInPlace)
	// A server that does not know PATCH refuses it, but one that ignores Content-Range stores the piece as the whole.
	caps.PatchesInPlace = caps.PartialUpdates && (caps.PatchMethod || proved(PatchesInPlace))
}

// Chunking says how to do Nextcloud's chunked upload, version 2.
type Chunking struct {
	Uploads  string // escaped URL path of the user's upload folders
	Files    string // the root, in the tree that uploads can be moved to
	Size     int64
	Parallel int
}
