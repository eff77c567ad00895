package display

import (
	"regexp"
	"strconv"
	"strings"
)

// requestPrefix is how davclient starts the error of a request: its method and quoted path.
var requestPrefix = regexp.MustCompile(`\b[A-Z]+ ("/(?:[^"\\]|\\.)*"): `)

// withoutPath takes out of a reason the request that only repeats a path that is shown beside it.
func withoutPath(reason, path string) string {
	return withoutRequest(reason, func(_, requested string) bool { return requested == path })
}

// Terse takes out of an error's message the request that only repeats the path just before it.
func Terse(message string) string {
	return withoutRequest(message, func(before, requested string) bool {
		before = " " + strings.TrimSuffix(before, ": ")
		return requested != "" && (strings.HasSuffix(before, " "+strconv.Quote(requested)) ||
			strings.HasSuffix(before, " "+requested) || strings.HasSuffix(before, "/"+requested))
	})
}

func withoutRequest(text string, repeats func(before, requested string) bool) string {
	for _, at := range requestPrefix.FindAllStringSubmatchIndex(text, -1) {
		if requested, err := strconv.Unquote(text[at[2]:at[3]]); err == nil && repeats(text[:at[0]], requested[1:]) {
			return text[:at[0]] + text[at[1]:]
		}
	}
	return text
}
