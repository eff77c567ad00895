package config

import (
	"errors"
	"fmt"
	"slices"
	"strings"
)

var errUnknown = errors.New("unknown option")

// table finds the settings of one Config by name.
type table map[string]setting

// newTable binds the settings to c and gives c their defaults.
func newTable(c *Config) (table, error) {
	t := table{}
	for _, g := range settings(c) {
		for _, s := range g.settings {
			t[s.name] = s
			for _, alias := range s.aliases {
				t[alias] = s
			}
			if s.initial == "" {
				continue
			}
			if err := s.value.set(s.initial); err != nil {
				return nil, fmt.Errorf("default of %s: %w", s.name, err)
			}
		}
	}
	return t, nil
}

// splitOptions splits -o lists at the commas that are outside double quotes.
func splitOptions(lists []string) []string {
	var options []string
	for _, list := range lists {
		quoted := false
		options = append(options, strings.FieldsFunc(list, func(r rune) bool {
			quoted = quoted != (r == '"')
			return r == ',' && !quoted
		})...)
	}
	return options
}

func cutOption(option string) (name, value string, hasValue bool) {
	name, value, hasValue = strings.Cut(option, "=")
	if strings.Count(value, `"`) == 2 && value[0] == '"' {
		value = unquote(value)
	}
	return strings.TrimSpace(name), value, hasValue
}

// applyOption applies one NAME or NAME=VALUE of -o.
func (t table) applyOption(option string) error {
	name, value, hasValue := cutOption(option)
	if name == "rw" {
		name = "noro"
	}
	s, known := t[name]
	if !known {
		if negated, ok := t[strings.TrimPrefix(name, "no")]; ok && negated.value.optional && !hasValue {
			return negated.value.set("0")
		}
		if isRetired(name) || slices.Contains(mountOnlyOptions(), name) || strings.HasPrefix(strings.ToLower(name), "x-") {
			return nil
		}
		return t.unknown(name)
	}
	if !hasValue {
		if !s.value.optional {
			return fmt.Errorf("option %s needs a value; write %s=%s", name, name, s.value.form)
		}
		value = "1"
	}
	if err := s.value.set(value); err != nil {
		return fmt.Errorf("bad value for %s: %w", name, err)
	}
	return nil
}

func isRetired(name string) bool {
	return slices.ContainsFunc(retiredSettings(), func(r retired) bool { return slices.Contains(r.names, name) })
}

// unknown is the error for a name that no setting has, with the nearest one that does.
func (t table) unknown(name string) error {
	if name == "password" || name == "pass" {
		return fmt.Errorf("%w %q: other users could see it; use the secrets file, DAVFS_PASSWORD or password_command", errUnknown, name)
	}
	if name == "user" || name == "login" {
		return fmt.Errorf("%w %q; did you mean username?", errUnknown, name)
	}
	nearest, least := "", min(3, len(name)/2+1)
	for candidate := range t {
		if d := editDistance(name, candidate); d < least || (d == least && candidate < nearest) {
			nearest, least = candidate, d
		}
	}
	if nearest != "" {
		return fmt.Errorf("%w %q; did you mean %s?", errUnknown, name, nearest)
	}
	return fmt.Errorf("%w %.40q; davfs mount --help lists the options", errUnknown, name)
}

func editDistance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0] = i + 1
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
