package davxml

import (
	"encoding/xml"
	"math"
	"net/http"
	"strconv"
	"strings"
	"time"
)

// Escape makes text safe inside an element or an attribute.
func Escape(text string) string {
	var out strings.Builder
	_ = xml.EscapeText(&out, []byte(text)) // a Builder does not fail
	return out.String()
}

// Bounds on what a server may say.
const (
	// UnknownSize marks a file whose entry gave no usable length. Callers of the client never see it.
	UnknownSize = -1
	MaxETag     = 1024
	// MaxSize leaves room to add sizes up without overflow.
	MaxSize = 1 << 60
)

// IsTrue reads the ways in which servers say yes.
func IsTrue(text string) bool {
	return text == "1" || strings.EqualFold(text, "t") || strings.EqualFold(text, "true")
}

// ParseSize returns UnknownSize for anything but a usable length.
func ParseSize(text string) int64 {
	size, err := strconv.ParseInt(text, 10, 64)
	if err != nil || size < 0 || size > MaxSize {
		return UnknownSize
	}
	return size
}

// ParseQuotaFigure returns -1 for what is negative, missing or too large to be a real limit.
func ParseQuotaFigure(text string) int64 {
	if figure := ParseSize(text); figure >= 0 {
		return figure
	}
	figure, err := strconv.ParseFloat(text, 64)
	if err != nil || math.IsNaN(figure) || figure < 0 || figure > MaxSize {
		return -1
	}
	return int64(figure)
}

// NormalizeETag returns the part of a tag that survives weakening and compression on the way.
func NormalizeETag(tag string) string {
	tag = strings.Trim(strings.TrimPrefix(strings.TrimSpace(tag), "W/"), `"`)
	for _, suffix := range [...]string{"-gzip", "-br", "-deflate", "-zstd"} {
		if bare, ok := strings.CutSuffix(tag, suffix); ok {
			tag = strings.TrimSuffix(bare, `"`)
		}
	}
	if len(tag) > MaxETag {
		return ""
	}
	return tag
}

// ParseDate returns the zero time for a date that it cannot read.
func ParseDate(text string) time.Time {
	if text == "" || len(text) > 64 {
		return time.Time{}
	}
	for _, layout := range [...]string{
		http.TimeFormat,
		"Mon, 2 Jan 2006 15:04:05 -0700",
		"Mon, 2 Jan 2006 15:04:05 GMT-07:00",
		"Mon, 2 Jan 2006 15:04:05 MST",
		time.RFC3339,
		"2006-01-02T15:04:05Z0700",
		"2006-01-02T15:04:05",
		time.DateTime,
		time.UnixDate,
		time.RFC850,
		time.ANSIC,
	} {
		if date, err := time.ParseInLocation(layout, text, time.UTC); err == nil {
			return inNamedZone(date).UTC()
		}
	}
	return time.Time{}
}

// inNamedZone corrects a date whose zone name package time took for UTC.
func inNamedZone(date time.Time) time.Time {
	var hours int
	switch zone, _ := date.Zone(); zone {
	case "CEST", "EET":
		hours = 2
	case "CET", "BST":
		hours = 1
	case "EDT":
		hours = -4
	case "EST", "CDT":
		hours = -5
	case "CST", "MDT":
		hours = -6
	case "MST", "PDT":
		hours = -7
	case "PST":
		hours = -8
	}
	return date.Add(time.Duration(-hours) * time.Hour)
}
