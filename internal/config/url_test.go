package config

import "testing"

func TestURLsAsPeopleTypeThem(t *testing.T) {
	for typed, want := range map[string]string{
		"https://h/a b":           "https://h/a%20b/",
		"https://h/a%20b/":        "https://h/a%20b/",
		"https://h/100% sure":     "https://h/100%25%20sure/",
		"https://h/c#/why?":       "https://h/c%23/why%3F/",
		"https://h/ada@x.example": "https://h/ada@x.example/",
		`"HTTPS://Host:443"`:      "https://host/",
		" davs://h//a/ ":          "https://h/a/",
		"dav://h:8080":            "http://h:8080/",
		"h/dav":                   "http://h/dav/",
		"http://[::1]:81/x":       "http://[::1]:81/x/",
		"[fe80::1%25enP2s0]":      "http://[fe80::1%25enP2s0]/",
		"http://[::1]:80":         "http://[::1]/",
		"https://a@b.example@h/":  "https://a%40b.example@h/",
	} {
		u, err := ParseURL(typed)
		if err != nil {
			t.Errorf("%s: %v", typed, err)
			continue
		}
		equal(t, typed, u.String(), want)
	}
}

func TestBadURLs(t *testing.T) {
	for typed, want := range map[string]string{
		"":                         "HOST",
		"/mnt/dav":                 "HOST",
		"https:/h/dav":             "HOST",
		"http://::1/":              "brackets",
		"http://h:99999/":          "port",
		"ftp://h/":                 "https://",
		"https://ada:hunter2@h/":   "secrets file",
		"https://ada:hunter2/x@h/": "HOST",
		"https://h/a\nb":           "control character",
	} {
		_, err := ParseURL(typed)
		failsWith(t, err, want)
	}
}

func TestIdentityLoadsAsTheSameMount(t *testing.T) {
	m := newMachine(t)
	first, err := Load(m.Host, Request{URL: "davs://h/100% a", Options: []string{"username=a@b:c"}})
	if err != nil {
		t.Fatal(err)
	}
	again, err := Load(m.Host, Request{URL: first.Identity()})
	if err != nil {
		t.Fatal(err)
	}
	equal(t, "user", again.Username, "a@b:c")
	equal(t, "path", again.URL.Path, "/100% a/")
	equal(t, "source", again.Source, "https://h/100%25%20a/")
}
