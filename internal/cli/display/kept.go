package display

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/davfs/davfs/internal/base/termtext"
	"github.com/davfs/davfs/internal/cli/recovery"
)

// Kept lists kept content under the name that the subcommands of davfs recover take.
func Kept(stores []recovery.Store) string {
	var parts []string
	for _, store := range stores {
		if len(store.Files) == 0 {
			continue
		}
		heading := whole(0, store.Identity) + "  not mounted\n"
		if store.Dir != "" {
			heading = hangPath("", store.Dir) + hangPath("  mount of ", store.Identity)
		}
		t := table{headings: []string{"  ID", "SAVED", "SIZE", "PATH", "WHY"}}
		for _, k := range store.Files {
			id, size, why := strconv.FormatUint(k.ID, 10), termtext.Bytes(k.Size), withoutPath(k.Reason, k.Path)
			if k.Partial {
				why += " (changed ranges only)"
			}
			lead := fmt.Sprintf("  id %-3s ", id)
			indent := strings.Repeat(" ", len(lead))
			t.add(hangPath(lead, k.Path)+hang(indent, size+", saved "+clock(k.Time))+hang(indent, why), "  "+id, clock(k.Time), size, k.Path, why)
		}
		parts = append(parts, heading+t.String())
	}
	return strings.Join(parts, "\n")
}
