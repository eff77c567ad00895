package main

import (
	"fmt"
	"html"
	"strings"
	"time"
)

const (
	chartWidth  = 860
	labelWidth  = 330
	barWidth    = 440
	barHeight   = 11
	rowGap      = 12
	legendSpace = 56
)

func colour(client string) string {
	return map[string]string{davfsName: "#0969da", "davfs2": "#57606a", "rclone": "#d4a72c", "rclone-tuned": "#bc4c00"}[client]
}

// chart draws one group of bars for each row. Rows differ a hundredfold, so each has its own scale.
func chart(clients []client, results []result) string {
	var svg strings.Builder
	text := func(x, y int, attributes, content string) {
		fmt.Fprintf(&svg, "<text x=\"%d\" y=\"%d\"%s>%s</text>\n", x, y, attributes, html.EscapeString(content))
	}
	box := func(x, y, width, height int, fill string) {
		fmt.Fprintf(&svg, "<rect x=\"%d\" y=\"%d\" width=\"%d\" height=\"%d\" fill=\"%s\"/>\n", x, y, width, height, fill)
	}
	rowHeight := max(len(clients), 3)*(barHeight+1) + rowGap
	height := legendSpace + len(results)*rowHeight
	fmt.Fprintf(&svg, `<svg xmlns="http://www.w3.org/2000/svg" width="%[1]d" height="%[2]d" viewBox="0 0 %[1]d %[2]d"`+
		` font-family="sans-serif" font-size="11" fill="#1f2328">`+"\n", chartWidth, height)
	box(0, 0, chartWidth, height, "#ffffff")
	text(12, 22, ` font-size="14" font-weight="bold"`, "Time taken: shorter is better")
	text(12, 38, "", "Each workload has its own scale.")
	for i, c := range clients {
		box(labelWidth+i*110, 18, barHeight, barHeight, colour(c.name))
		text(labelWidth+i*110+16, 28, ` font-size="12"`, c.name)
	}
	for i, r := range results {
		top := legendSpace + i*rowHeight
		text(labelWidth-12, top+18, ` text-anchor="end" font-size="12"`, strings.ReplaceAll(r.row.title, "`", ""))
		text(labelWidth-12, top+33, ` text-anchor="end" fill="#57606a"`, string(r.row.link))
		for j, c := range clients {
			measured, y, width := r.cells[c.name], top+j*(barHeight+1), 0
			if measured.err == nil {
				width = max(1, int(barWidth*measured.time/r.slowest()))
				box(labelWidth, y, width, barHeight, colour(c.name))
			}
			text(labelWidth+width+5, y+barHeight-2, "", measured.String())
		}
	}
	return svg.String() + "</svg>\n"
}

func (r result) slowest() (slowest time.Duration) {
	for _, c := range r.cells {
		if c.err == nil {
			slowest = max(slowest, c.time)
		}
	}
	return slowest
}
