package termtext

import (
	"encoding/json"
	"strings"
	"testing"
)

func TestEscape(t *testing.T) {
	for text, want := range map[string]string{
		"Résumé 日本 a\\b \"q\" \ufffd": "Résumé 日本 a\\b \"q\" \ufffd",
		"\x1b]0;title\a":              `\x1b]0;title\a`,
		"a\r\nb\tc\x7f":               `a\r\nb\tc\x7f`,
		"caf\xe9 \x9b":                `caf\xe9 \x9b`,
		"\u009b2J \u202egpj.exe":      `\u009b2J \u202egpj.exe`,
		"می\u200cخواهم":               "می\u200cخواهم",
	} {
		if got := Escape(text); got != want || Escape(got) != got {
			t.Errorf("Escape(%q) = %q, want %q", text, got, want)
		}
	}
}

func TestEscapeJSONKeepsTheValue(t *testing.T) {
	const text = "é\x1b\x7f\u009b\u202e\U000e0001"
	encoded, err := json.Marshal(text)
	if err != nil {
		t.Fatal(err)
	}
	escaped := EscapeJSON(string(encoded))
	var back string
	if err := json.Unmarshal([]byte(escaped), &back); err != nil || back != text || Escape(escaped) != escaped {
		t.Errorf("%q decodes to %q, %v", escaped, back, err)
	}
}

func TestFit(t *testing.T) {
	for line, want := range map[string]string{"abcde": "abcde", "abcdef": "abcd…", "日本語": "日本…", "a日本語": "a日…"} {
		if got := Fit(line, 5); got != want {
			t.Errorf("Fit(%q, 5) = %q, want %q", line, got, want)
		}
	}
}

func TestBarStaysInBounds(t *testing.T) {
	for share, want := range map[float64]string{-1: "-]   0%", 0.999: "#-]  99%", 7: "#] 100%"} {
		if got := Bar(share); !strings.HasSuffix(got, want) || len(got) != len(Bar(0)) {
			t.Errorf("Bar(%v) = %q", share, got)
		}
	}
}

func TestWrap(t *testing.T) {
	for text, want := range map[string]string{
		"":                                    "",
		"two  spaces stay as they are here":   "two  spaces stay as|they are here",
		"see some/path/that/fits whole":       "see|some/path/that/fits|whole",
		"a/path/that/is/longer/than/one/line": "a/path/that/is/|longer/than/one/line",
		"a-name-without-any-slash.txt":        "a-name-without-any-|slash.txt",
		strings.Repeat("日", 12):               strings.Repeat("日", 10) + "|日日",
	} {
		if got := strings.Join(Wrap(text, 20), "|"); got != want {
			t.Errorf("Wrap(%q, 20) = %q, want %q", text, got, want)
		}
	}
}
