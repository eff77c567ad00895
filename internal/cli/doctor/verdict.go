package doctor

import (
	"slices"
	"strings"
)

// verdict sums up the findings in words that need no knowledge of WebDAV.
func verdict(findings []Finding) Finding {
	result := func(check string) Result {
		if i := slices.IndexFunc(findings, func(f Finding) bool { return f.Check == check }); i >= 0 {
			return findings[i].Result
		}
		return Untested
	}
	var failed []string
	for _, f := range findings {
		if f.Result == Failed && !slices.Contains(failed, f.Check) {
			failed = append(failed, f.Check)
		}
	}
	v := Finding{Check: "verdict", Result: OK, Found: "you can keep your files here"}
	switch {
	case len(failed) > 0:
		v.Result, v.Found, v.Meaning = Failed, "something must be mended first", "see above: "+strings.Join(failed, ", ")
		return v
	case result("writing") != OK:
		v.Found, v.Meaning = "this can be mounted and read", "saving was not tried; add --write for that"
		return v
	case result("preconditions") == OK:
		v.Meaning = "when two people change one file, both versions are kept"
	case result("locks") == OK:
		v.Meaning = "a file is locked while you edit it; a save without a lock can overwrite one made at the same instant"
	default:
		v.Result, v.Meaning = Limited, "if two people save one file at the same instant, one version can be lost"
	}
	if result("properties") == Limited {
		v.Result, v.Meaning = Limited, v.Meaning+"; modes, times and links are not kept"
	}
	return v
}
