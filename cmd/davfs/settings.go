package main

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/davfs/davfs/internal/base/termtext"
	"github.com/davfs/davfs/internal/config"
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
	var b strings.Builder
	for _, section := range config.Reference() {
		fmt.Fprintf(&b, "\n%s:\n", section.Title)
		for _, e := range section.Entries {
			b.WriteString(termtext.Hang(fmt.Sprintf("  %-29s ", e.Name+"="+e.Form), e.Summary(), helpColumns()))
		}
	}
	return b.String() + "\n" + reflow(config.ValueSyntax)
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
