package proof

// Shortcut is a way to learn that a tree is unchanged without listing all of it.
type Shortcut uint8

const (
	// FolderTags is that a folder's ETag changes with anything at any depth below it.
	FolderTags Shortcut = iota
	// SyncReports is that Changes leaves nothing out.
	SyncReports
)

// BehaviourOf returns the behaviour that a shortcut rests on.
func BehaviourOf(s Shortcut) Behaviour {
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

// Evidence is the verdict on one behaviour of the server.
type Evidence struct {
	// Claim is for people to read, and may be worded differently in another release.
	Claim   string
	Verdict Verdict
}

// Behaviour is something that a server may do, and that would make some look or check needless.
type Behaviour string

// ListsNewName begins the behaviours of listing a new name with something odd in it as it was given.
const ListsNewName = "lists a new name that has "

// The behaviours that do not depend on a name. Their text is stored.
const (
	PutMatch        Behaviour = "refuses a save over another version"
	PutAbsent       Behaviour = "refuses a new file over an existing one"
	DeleteMatch     Behaviour = "refuses to remove another version"
	MoveSourceMatch Behaviour = "refuses to rename another version"
	MoveTargetMatch Behaviour = "refuses to rename over another version"
	MoveAbsent      Behaviour = "refuses to rename to a name in use"
	CopySourceMatch Behaviour = "refuses to copy another version"
	CopyTargetMatch Behaviour = "refuses to copy over another version"
	CopyAbsent      Behaviour = "refuses to copy to a name in use"

	FineTags                Behaviour = "tells two saves within a second apart"
	PutReplaces             Behaviour = "replaces a file when it is saved"
	PutTellsNew             Behaviour = "says whether a save made a new file"
	ReplacesWhole           Behaviour = "never shows half of a save"
	PatchesInPlace          Behaviour = "changes part of a file in place"
	TrueLengths             Behaviour = "lists true lengths"
	OverstatesLengths       Behaviour = "lists a save of ours as longer than it is"
	DownloadsAsListed       Behaviour = "names a download's version as listed, with no query to pass a cache"
	DownloadsHaveListedTags Behaviour = "gives a download the ETag that it lists"
	TakesQuery              Behaviour = "serves a download that has a query"
	FindsFolders            Behaviour = "finds a folder without its final slash"
	KeepsUncomposed         Behaviour = "lists a name with separate accents as it was given"
	EscapesHrefs            Behaviour = "escapes % in the names that it lists"
	DecodesDestination      Behaviour = "decodes the escapes in a rename's new name"
	ListsDotfiles           Behaviour = "lists names that start with a dot"
	MakesFolders            Behaviour = "shows a folder once it is made"
	DeletesFiles            Behaviour = "removes files"
	DeletesFolders          Behaviour = "removes folders"
	MovesFiles              Behaviour = "renames files"
	MovesOverFiles          Behaviour = "renames over a file"
	MovesFolders            Behaviour = "renames folders"
	CopiesFiles             Behaviour = "copies files"
	CopiesOverFiles         Behaviour = "copies over a file"
	CopiesFolders           Behaviour = "copies folders"

	CopyKeepsID        Behaviour = "keeps the id of a file that is copied over"
	DescribesSaves     Behaviour = "describes a saved file in its reply as it lists it"
	FolderLocksProtect Behaviour = "keeps others out of a locked folder"

	MoveKeepsVersion      Behaviour = "keeps a renamed file's version"
	MoveKeepsProperties   Behaviour = "keeps a renamed file's properties"
	MembersKeepVersions   Behaviour = "keeps the versions in a renamed folder"
	MembersKeepProperties Behaviour = "keeps the properties in a renamed folder"
	KeepsFileProperties   Behaviour = "keeps a file's properties whole"
	KeepsFolderProperties Behaviour = "keeps a folder's properties whole"
	SetsSeveralProperties Behaviour = "sets several properties at once"
	EscapesPropertiesOnce Behaviour = "returns markup in a property as it was sent"
	PropertiesKeepTag     Behaviour = "keeps the ETag when properties change"
	LockKeepsTag          Behaviour = "keeps the ETag when a file is locked"
	UnlockKeepsTag        Behaviour = "keeps the ETag when a file is unlocked"
	ListsLocks            Behaviour = "lists its locks"
	HidesLockOwners       Behaviour = "lists a lock without its owner"
	LockOfOldIsNotCreated Behaviour = "does not claim to make a file that it only locks"
	LockOfNewIsCreated    Behaviour = "says when a lock has made a file"
	LockOnlyReserves      Behaviour = "locks a free name without making a file"
	LockAbsent            Behaviour = "refuses to lock a name in use, if asked to"
)

// mainBehaviours are those that Evidence reports even while they are unknown.
func mainBehaviours() []Behaviour {
	return []Behaviour{
		PutMatch, PutAbsent, DeleteMatch, MoveSourceMatch, MoveTargetMatch, MoveAbsent, FineTags, PutReplaces, ReplacesWhole,
		DeletesFiles, MovesFiles, MovesOverFiles, MovesFolders, CopiesFiles, MoveKeepsVersion, KeepsFileProperties, KeepsFolderProperties,
	}
}

// Escaped is the behaviour for a name that has escapes in a tagged If list, which some servers that
// check plain ones do not recognise.
func (s Behaviour) Escaped() Behaviour { return s + ", also for a name with escapes" }
