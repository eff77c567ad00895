package auth

import (
	"strings"

	"github.com/icholy/digest"
	"golang.org/x/net/http/httpguts"
)

// challenge is one scheme of a WWW-Authenticate header, with its parameters by lower-case name.
type challenge struct {
	scheme string
	params map[string]string
}

// parseChallenges splits headers that may each hold several challenges, as proxies fold them.
func parseChallenges(headers []string) []challenge {
	const maxChallenges = 16
	var challenges []challenge
	for _, item := range splitList(strings.Join(headers, ",")) {
		word, rest, _ := strings.Cut(strings.TrimSpace(item), " ")
		if httpguts.ValidHeaderFieldName(word) && !strings.HasPrefix(strings.TrimSpace(rest), "=") {
			if len(challenges) == maxChallenges {
				break
			}
			challenges = append(challenges, challenge{word, map[string]string{}})
			item = rest
		}
		if name, value, ok := strings.Cut(item, "="); ok && len(challenges) > 0 {
			challenges[len(challenges)-1].params[strings.ToLower(strings.TrimSpace(name))] = unquote(strings.TrimSpace(value))
		}
	}
	return challenges
}

// splitList splits at the commas that are outside quoted strings.
func splitList(list string) []string {
	var items []string
	start, quoted := 0, false
	for i := 0; i < len(list); i++ {
		switch {
		case list[i] == '\\' && quoted:
			i++
		case list[i] == '"':
			quoted = !quoted
		case list[i] == ',' && !quoted:
			items, start = append(items, list[start:i]), i+1
		}
	}
	return append(items, list[start:])
}

func unquote(value string) string {
	if len(value) < 2 || value[0] != '"' || value[len(value)-1] != '"' {
		return value
	}
	return strings.NewReplacer(`\\`, `\`, `\"`, `"`).Replace(value[1 : len(value)-1])
}

func (c challenge) digest() *digest.Challenge {
	return &digest.Challenge{
		Realm: c.params["realm"], Nonce: c.params["nonce"], Opaque: c.params["opaque"], Algorithm: c.params["algorithm"],
		QOP:      strings.Fields(strings.ReplaceAll(c.params["qop"], ",", " ")),
		Stale:    strings.EqualFold(c.params["stale"], "true"),
		Userhash: strings.EqualFold(c.params["userhash"], "true"),
	}
}
