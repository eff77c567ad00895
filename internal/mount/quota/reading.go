// Package quota gathers what WebDAV and JMAP say about space, and warns when it runs low.
package quota

import (
	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/mount/jmap"
)

// nearlyFull is the share in use that draws a warning, where the server names no limit for that.
const nearlyFull = 0.9

// Reading is the space at one path. The JSON names are public: scripts read them.
type Reading struct {
	Path string `json:"path"`
	// Used and Available are the WebDAV figures.
	Used       jmap.Figure  `json:"used_bytes"`
	Available  jmap.Figure  `json:"available_bytes"`
	NearlyFull bool         `json:"nearly_full"`
	JMAP       []jmap.Quota `json:"jmap,omitempty"`
	JMAPError  string       `json:"jmap_error,omitempty"`
}

func readingOf(path string, q davclient.Quota) Reading {
	r := Reading{Path: path, Used: jmap.FigureOf(q.Used), Available: jmap.FigureOf(q.Available)}
	share, known := r.Share()
	r.NearlyFull = known && share >= nearlyFull
	return r
}

// Share is the part of the WebDAV quota that is in use.
func (r Reading) Share() (share float64, known bool) {
	if !r.Used.Known || !r.Available.Known {
		return 0, false
	}
	return shareOf(r.Used.Value, r.Available.Value), true
}

// JMAPShare is the part of the hard limit that is in use.
func JMAPShare(q jmap.Quota) float64 { return shareOf(q.Used, q.Available()) }

func shareOf(used, available int64) float64 {
	if available == 0 {
		return 1
	}
	return float64(used) / (float64(used) + float64(available))
}

// jmapThreshold is the share of the hard limit at which the server wants its user warned.
func jmapThreshold(q jmap.Quota) float64 {
	for _, limit := range []jmap.Figure{q.WarnLimit, q.SoftLimit} {
		if limit.Known && limit.Value < q.HardLimit {
			return shareOf(limit.Value, q.HardLimit-limit.Value)
		}
	}
	return nearlyFull
}
