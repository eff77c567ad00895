package proof

// Shortcut is a way to learn that a tree is unchanged without listing all of it.
type Shortcut uint8

const (
	// FolderTags is that a folder's ETag changes with anything at any depth below it.
	FolderTags Shortcut = iota
	// SyncReports is that Changes leaves nothing out.
	SyncReports
)

// ClaimOf returns the claim that a shortcut rests on.
func ClaimOf(s Shortcut) Claim {
	if s == FolderTags {
		return "changes a folder's ETag with anything below it"
	}
	return "reports every change by sync-collection"
}

// Verdict is what a server has shown of one behaviour.
type Verdict uint8

// The verdicts. Only Proved lets the client skip a safety step.
const (
	Unknown Verdict = iota
	Proved
	Disproved
)

func (v Verdict) String() string { return [...]string{"unknown", "proved", "disproved"}[v] }

// Evidence is the verdict on one claim about the server.
type Evidence struct {
	// Claim is for people to read, and may be worded differently in another release.
	Claim   string
	Verdict Verdict
}

// Claim is a behaviour that would make some look or check needless.
type Claim string

// ListsNewName begins the claims that a new name with something odd in it is listed as it was given.
const ListsNewName = "lists a new name that has "

// The claims that do not depend on a name. Their text is stored.
const (
	PutMatch        Claim = "refuses a save over another version"
	PutAbsent       Claim = "refuses a new file over an existing one"
	DeleteMatch     Claim = "refuses to remove another version"
	MoveSourceMatch Claim = "refuses to rename another version"
	MoveTargetMatch Claim = "refuses to rename over another version"
	MoveAbsent      Claim = "refuses to rename to a name in use"
	CopySourceMatch Claim = "refuses to copy another version"
	CopyTargetMatch Claim = "refuses to copy over another version"
	CopyAbsent      Claim = "refuses to copy to a name in use"

	FineTags                Claim = "tells two saves within a second apart"
	PutReplaces             Claim = "replaces a file when it is saved"
	PutTellsNew             Claim = "says whether a save made a new file"
	ReplacesWhole           Claim = "never shows half of a save"
	PatchesInPlace          Claim = "changes part of a file in place"
	TrueLengths             Claim = "lists true lengths"
	OverstatesLengths       Claim = "lists a save of ours as longer than it is"
	DownloadsAsListed       Claim = "names a download's version as listed, with no query to pass a cache"
	DownloadsHaveListedTags Claim = "gives a download the ETag that it lists"
	TakesQuery              Claim = "serves a download that has a query"
	FindsFolders            Claim = "finds a folder without its final slash"
	KeepsUncomposed         Claim = "lists a name with separate accents as it was given"
	EscapesHrefs            Claim = "escapes % in the names that it lists"
	DecodesDestination      Claim = "decodes the escapes in a rename's new name"
	ListsDotfiles           Claim = "lists names that start with a dot"
	MakesFolders            Claim = "shows a folder once it is made"
	DeletesFiles            Claim = "removes files"
	DeletesFolders          Claim = "removes folders"
	MovesFiles              Claim = "renames files"
	MovesOverFiles          Claim = "renames over a file"
	MovesFolders            Claim = "renames folders"
	CopiesFiles             Claim = "copies files"
	CopiesOverFiles         Claim = "copies over a file"
	CopiesFolders           Claim = "copies folders"

	MoveKeepsVersion      Claim = "keeps a renamed file's version"
	MoveKeepsProperties   Claim = "keeps a renamed file's properties"
	MembersKeepVersions   Claim = "keeps the versions in a renamed folder"
	MembersKeepProperties Claim = "keeps the properties in a renamed folder"
	KeepsFileProperties   Claim = "keeps a file's properties whole"
	KeepsFolderProperties Claim = "keeps a folder's properties whole"
	SetsSeveralProperties Claim = "sets several properties at once"
	EscapesPropertiesOnce Claim = "returns markup in a property as it was sent"
	PropertiesKeepTag     Claim = "keeps the ETag when properties change"
	LockKeepsTag          Claim = "keeps the ETag when a file is locked"
	UnlockKeepsTag        Claim = "keeps the ETag when a file is unlocked"
	ListsLocks            Claim = "lists its locks"
	HidesLockOwners       Claim = "lists a lock without its owner"
	LockOfOldIsNotCreated Claim = "does not claim to make a file that it only locks"
	LockOfNewIsCreated    Claim = "says when a lock has made a file"
	LockOnlyReserves      Claim = "locks a free name without making a file"
	LockAbsent            Claim = "refuses to lock a name in use, if asked to"
)

// mainClaims are those that Evidence reports even while they are unknown.
func mainClaims() []Claim {
	return []Claim{
		PutMatch, PutAbsent, DeleteMatch, MoveSourceMatch, MoveTargetMatch, MoveAbsent, FineTags, PutReplaces, ReplacesWhole,
		DeletesFiles, MovesFiles, MovesOverFiles, MovesFolders, CopiesFiles, MoveKeepsVersion, KeepsFileProperties, KeepsFolderProperties,
	}
}

// Escaped is the claim for a name that has escapes in a tagged If list, which some servers that
// check plain ones do not recognise.
func (s Claim) Escaped() Claim { return s + ", also for a name with escapes" }
