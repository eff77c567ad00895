package proof

// The ways to say which version the resource that a request addresses must have.
const (
	MatchQuoted    = iota // If-Match: "tag"
	MatchBare             // If-Match: tag
	MatchWeak             // If-Match: W/"tag"
	MatchInIf             // If: (["tag"])
	MatchExistence        // If-Match: *
	MatchUnsaid
	MatchForms
)

// The ways to give a condition that has only one spelling.
const (
	Said = iota
	Unsaid
	PlainForms
)

// The ways to present a lock's token.
const (
	TokenTagged   = iota // If: <URL> (<token>), which most servers take for every method
	TokenUntagged        // If: (<token>)
	TokenInHeader        // that, and Lock-Token
	TokenForms
)
