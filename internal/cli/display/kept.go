package display

import (
	"strconv"
	"strings"

	"github.com/davfs/davfs/internal/cli/recovery"
	"github.com/davfs/davfs/internal/mount/termtext"
)

// Kept lists kept content under the name that the subcommands of davfs recover take.
func Kept(stores []recovery.Store) string {
	var parts []string
	for _, store := range stores {
		if len(store.Files) == 0 {
			continue
		}
		heading := store.Identity + " (not mounted)"
		if store.Dir != "" {
			heading = store.Dir + " (" + store.Identity + ")"
		}
		t := table{{"  ID", "SAVED", "SIZE", "PATH", "WHY"}}
		for _, k := range store.Files {
			if k.Partial {
				k.Reason += " (changed ranges only)"
			}
			t.add("  "+strconv.FormatUint(k.ID, 10), clock(k.Time), termtext.Bytes(k.Size), k.Path, k.Reason)
		}
		parts = append(parts, termtext.Escape(heading)+"\n"+t.String())
	}
	return strings.Join(parts, "\n")
}
