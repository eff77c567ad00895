package main

import (
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/davfs/davfs/internal/base/termtext"
)

// helpColumns is the width of help, which is prose and so is wrapped for a pager too.
func helpColumns() int {
	const usual, widest = 79, 110
	if columns := termtext.Columns(os.Stdout); columns != termtext.Unlimited {
		return min(columns, widest)
	}
	return usual
}

// fitHelp makes cobra's help keep to the terminal's width.
func fitHelp(cmd *cobra.Command) {
	cobra.AddTemplateFuncs(map[string]any{
		"columns": helpColumns,
		"reflow":  reflow,
		"hang": func(lead, text string) string {
			return strings.TrimSuffix(termtext.Hang("  "+lead+" ", text, helpColumns()), "\n")
		},
	})
	cmd.SetHelpTemplate(`{{or .Long .Short | reflow}}{{"\n"}}{{.UsageString}}`)
	cmd.SetUsageTemplate(strings.NewReplacer(
		".FlagUsages ", ".FlagUsagesWrapped columns ",
		"  {{rpad .Name .NamePadding }} {{.Short}}", "{{hang (rpad .Name .NamePadding) .Short}}",
	).Replace(cmd.UsageTemplate()))
}

// reflow wraps each paragraph anew. One with an indented line holds commands, and stays as it is.
func reflow(text string) string {
	paragraphs := strings.Split(strings.TrimRight(text, "\n"), "\n\n")
	for i, paragraph := range paragraphs {
		if lines := "\n" + paragraph; strings.Contains(lines, "\n ") || strings.Contains(lines, "\n\t") {
			paragraphs[i] += "\n"
		} else {
			paragraphs[i] = termtext.Hang("", strings.ReplaceAll(paragraph, "\n", " "), helpColumns())
		}
	}
	return strings.Join(paragraphs, "\n")
}
