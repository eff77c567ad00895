package doctor

import (
	"os"
	"regexp"
	"slices"
	"strings"

	"github.com/davfs/davfs/internal/base/point"
)

const updatedbConf = "/etc/updatedb.conf"

var pruneSetting = regexp.MustCompile(`(?m)^[ \t]*(PRUNEFS|PRUNEPATHS)[ \t]*=[ \t]*"([^"\n]*)"`)

// checkUpdatedb warns of locate's nightly run, which would list every folder on the server.
func (e *Exam) checkUpdatedb() {
	conf, err := os.ReadFile(updatedbConf)
	if rootGetsIn := os.Geteuid() == 0 || e.Config.AllowOther; err == nil && rootGetsIn && !prunes(string(conf), e.Config.Dir) {
		e.say("updatedb", Limited, "it will list the whole mount every day", "add fuse.davfs to PRUNEFS in "+updatedbConf)
	}
}

func prunes(conf, dir string) bool {
	for _, setting := range pruneSetting.FindAllStringSubmatch(conf, -1) {
		if slices.ContainsFunc(strings.Fields(setting[2]), func(value string) bool {
			if setting[1] == "PRUNEFS" {
				return strings.EqualFold(value, "fuse.davfs")
			}
			return dir != "" && point.Within(value, dir)
		}) {
			return true
		}
	}
	return false
}
