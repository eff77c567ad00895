package main

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/davfs/davfs/internal/mount/config"
)

// addSettingsFlag gives a command -o, with the settings in its help and completion.
func addSettingsFlag(cmd *cobra.Command, options *[]string) {
	cmd.Flags().StringArrayVarP(options, "options", "o", nil, "comma-separated `settings`, listed below")
	_ = cmd.RegisterFlagCompletionFunc("options", completeSetting)
	usage := cmd.UsageFunc()
	cmd.SetUsageFunc(func(cmd *cobra.Command) error {
		if err := usage(cmd); err != nil {
			return err
		}
		_, err := fmt.Fprint(cmd.OutOrStderr(), settingsHelp())
		return err
	})
}

func settingsHelp() string {
	const column, width = 32, 110
	var b strings.Builder
	for _, section := range config.Reference() {
		fmt.Fprintf(&b, "\n%s:\n", section.Title)
		for _, e := range section.Entries {
			fmt.Fprintf(&b, "  %-*s%s\n", column-2, e.Name+"="+e.Form, wrap(e.Summary(), column, width))
		}
	}
	return b.String() + "\n" + wrap(config.ValueSyntax, 0, width) + "\n"
}

// wrap breaks text that starts at column indent into lines that end before width.
func wrap(text string, indent, width int) string {
	var lines []string
	for word := range strings.FieldsSeq(text) {
		if last := len(lines) - 1; last >= 0 && indent+len(lines[last])+1+len(word) <= width {
			lines[last] += " " + word
		} else {
			lines = append(lines, word)
		}
	}
	return strings.Join(lines, "\n"+strings.Repeat(" ", indent))
}

func completeSetting(_ *cobra.Command, _ []string, typed string) ([]string, cobra.ShellCompDirective) {
	earlier := typed[:strings.LastIndex(typed, ",")+1]
	var choices []string
	for _, section := range config.Reference() {
		for _, e := range section.Entries {
			choice := earlier + e.Name
			if !strings.HasPrefix(e.Form, "0|1") {
				choice += "="
			}
			if strings.HasPrefix(choice, typed) {
				choices = append(choices, cobra.CompletionWithDesc(choice, e.Help))
			}
		}
	}
	return choices, cobra.ShellCompDirectiveNoSpace | cobra.ShellCompDirectiveNoFileComp
}
