package config

import (
	"cmp"
	"fmt"
	"strings"
)

// Section is one heading of the reference to the settings.
type Section struct {
	Title   string
	Entries []Entry
}

// Entry describes one setting.
type Entry struct {
	Name string
	// Form is how its value is written.
	Form string
	// Default is empty if there is none.
	Default string
	Help    string
}

// ValueSyntax explains the forms that Entry.Form names.
const ValueSyntax = "With -o, a 0|1 setting is also switched on by its bare name and off by the prefix no. " +
	"SECONDS may have a fraction, or end in ms, m or h. SIZE is in MiB unless it ends in K, M, G or T. " +
	"Put a value that holds a comma in double quotes."

// Reference lists the settings for --help, the man page and the manual.
func Reference() []Section {
	var sections []Section
	for _, g := range settings(&Config{}) {
		section := Section{Title: g.title}
		for _, s := range g.settings {
			help := s.help
			for _, alias := range s.aliases {
				help += " Also read as " + alias + "."
			}
			section.Entries = append(section.Entries, Entry{s.name, s.value.form, cmp.Or(s.initial, s.shown), help})
		}
		sections = append(sections, section)
	}
	return sections
}

// Summary is the help with the default, as running text.
func (e Entry) Summary() string {
	if e.Default == "" {
		return e.Help
	}
	return e.Help + " Default: " + e.Default + "."
}

// Markdown renders the reference as the tables of docs/options.md.
func Markdown() string {
	var b strings.Builder
	b.WriteString(ValueSyntax + "\n")
	for _, section := range Reference() {
		fmt.Fprintf(&b, "\n## %s\n\n| Setting | Default | Meaning |\n|---|---|---|\n", section.Title)
		for _, e := range section.Entries {
			fmt.Fprintf(&b, "| `%s=%s` | %s | %s |\n", e.Name, strings.ReplaceAll(e.Form, "|", `\|`), cmp.Or(e.Default, "none"), e.Help)
		}
	}
	b.WriteString("\n## davfs2 keys that have no effect\n\n| Key | Why it is not needed |\n|---|---|\n")
	for _, r := range retiredSettings() {
		fmt.Fprintf(&b, "| `%s` | %s |\n", strings.Join(r.names, "`, `"), r.reason)
	}
	fmt.Fprintf(&b, "\n## Options of mount(8)\n\nThese are accepted and left to mount(8). A mount is always `nosuid` and `nodev`.\n\n`%s`, `x-*`\n",
		strings.Join(mountOnlyOptions(), "`, `"))
	return b.String()
}
