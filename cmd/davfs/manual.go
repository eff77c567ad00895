package main

import (
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/davfs/davfs/internal/config"
)

const manualEnd = `.SH MOUNT HELPERS
Under the names mount.davfs and umount.davfs, davfs serves \fBmount \-t davfs\fP, fstab and \fBumount\fP.
Such a mount succeeds while the server is out of reach, and connects later.
\fBmount \-o remount\fP changes ro, exec, writeback, prefetch, debug, upload_rate and download_rate.
The exit status is 1 for wrong usage and 32 for a failure.
.SH FILES
.TP
/etc/davfs2/davfs2.conf, \(ti/.davfs2/davfs2.conf
One of the SETTINGS to a line, as NAME VALUE. A line [/mount/point] starts the settings for one mount.
.TP
/etc/davfs2/secrets, \(ti/.davfs2/secrets
Lines of URL or mount point, user name and password, with mode 600. Put a field with spaces or # in double quotes.
.TP
\(ti/.netrc
Used when no secrets line matches.
.TP
/var/lib/davfs, \(ti/.local/state/davfs
Changes that the server does not have yet, and the log if there is no syslog.
.TP
/var/cache/davfs, \(ti/.cache/davfs
Cached content, which may be deleted while nothing is mounted.
.SH ENVIRONMENT
.TP
DAVFS_PASSWORD
Overrides stored passwords.
.TP
XDG_STATE_HOME, XDG_CACHE_HOME
Move the state and cache folders.
.SH SEE ALSO
.BR mount (8),
.BR fstab (5),
.BR fusermount3 (1)
`

// manualCommand prints the man page, which packaging installs.
func manualCommand() *cobra.Command {
	return &cobra.Command{
		Use: "manual", Hidden: true, Args: cobra.NoArgs,
		Run: func(cmd *cobra.Command, _ []string) { writeManual(cmd.OutOrStdout(), cmd.Root()) },
	}
}

func writeManual(w io.Writer, root *cobra.Command) {
	fmt.Fprintf(w, ".TH DAVFS 1 \"\" \"davfs %s\"\n.ad l\n.SH NAME\ndavfs \\- %s\n", root.Version, roff(root.Short))
	fmt.Fprintf(w, ".SH SYNOPSIS\n.B davfs\nCOMMAND [ARGUMENT]...\n.SH DESCRIPTION\n%s\n.SH COMMANDS\n", roff(root.Long))
	writeCommands(w, root)
	fmt.Fprintf(w, ".SH SETTINGS\n%s\n", roff(config.ValueSyntax))
	for _, section := range config.Reference() {
		fmt.Fprintf(w, ".SS %s\n", roff(section.Title))
		for _, e := range section.Entries {
			fmt.Fprintf(w, ".TP\n\\fB%s\\fP=%s\n%s\n", e.Name, e.Form, roff(e.Summary()))
		}
	}
	fmt.Fprint(w, manualEnd)
}

func writeCommands(w io.Writer, parent *cobra.Command) {
	for _, cmd := range parent.Commands() {
		if !cmd.IsAvailableCommand() || cmd.Name() == "completion" {
			continue
		}
		description := cmd.Long
		if description == "" {
			description = cmd.Short + "."
		}
		fmt.Fprintf(w, ".SS %s\n%s\n", roff(parent.CommandPath()+" "+cmd.Use), roff(description))
		cmd.LocalFlags().VisitAll(func(flag *pflag.Flag) {
			name := "--" + flag.Name
			if flag.Shorthand != "" {
				name = "-" + flag.Shorthand + ", " + name
			}
			value, usage := pflag.UnquoteUsage(flag)
			fmt.Fprintf(w, ".TP\n\\fB%s\\fP %s\n%s\n", roff(name), value, roff(usage))
		})
		writeCommands(w, cmd)
	}
}

// roff keeps text from being read as markup.
func roff(text string) string {
	return `\&` + strings.NewReplacer(`\`, `\e`, "-", `\-`, "~", `\(ti`, "\n\n", "\n.PP\n\\&", "\n", "\n\\&").Replace(text)
}
