package display

import (
	"fmt"
	"strconv"

	"github.com/davfs/davfs/internal/base/termtext"
	"github.com/davfs/davfs/internal/mount/jmap"
	"github.com/davfs/davfs/internal/mount/quota"
)

// Quotas shows the space in some folders. localPath turns a path in the mount into one for the reader.
func Quotas(readings []quota.Reading, localPath func(string) string) string {
	var out string
	for _, r := range readings {
		out += hangPath("", localPath(r.Path))
		for _, line := range quotaLines(r) {
			out += hang("  ", line)
		}
	}
	return out
}

func quotaLines(r quota.Reading) []string {
	var lines []string
	share, known := r.Share()
	switch {
	case known:
		lines = append(lines, fmt.Sprintf("%s  %s used, %s available",
			termtext.Bar(share), termtext.Bytes(r.Used.Value), termtext.Bytes(r.Available.Value)))
	case r.Available.Known:
		lines = append(lines, termtext.Bytes(r.Available.Value)+" available")
	case r.Used.Known:
		lines = append(lines, termtext.Bytes(r.Used.Value)+" used, no limit reported")
	case len(r.JMAP) == 0:
		lines = append(lines, "none reported")
	}
	for _, q := range r.JMAP {
		lines = append(lines, jmapLines(q)...)
	}
	if r.JMAPError != "" {
		lines = append(lines, "JMAP is not used: "+r.JMAPError)
	}
	return lines
}

func jmapLines(q jmap.Quota) []string {
	amount, unit := termtext.Bytes, ""
	if q.Unit == jmap.Count {
		amount, unit = func(n int64) string { return strconv.FormatInt(n, 10) }, " files"
	}
	limits := ""
	if q.WarnLimit.Known {
		limits += "warn " + amount(q.WarnLimit.Value) + ", "
	}
	if q.SoftLimit.Known {
		limits += "soft " + amount(q.SoftLimit.Value) + ", "
	}
	lines := []string{
		fmt.Sprintf("%s  %s%s used, %s available", termtext.Bar(quota.JMAPShare(q)), amount(q.Used), unit, amount(q.Available())),
		fmt.Sprintf("  JMAP %s quota %s: %shard %s", q.Scope, q.Name, limits, amount(q.HardLimit)),
	}
	if q.Description != "" {
		lines = append(lines, "  "+q.Description)
	}
	return lines
}
