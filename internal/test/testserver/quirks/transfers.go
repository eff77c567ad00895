package quirks

import (
	"fmt"
	"net/http"
	"strings"
	"sync"
)

const destinationForm, expect = "the form of Destination", "Expect"

func transferQuirks() []Quirk {
	const ranges = "Range"
	return []Quirk{
		quirk("IgnoresRanges", requests, editRanges(func(_, _ int64) string { return "" })).settling(ranges),
		quirk("RangesEndEarly", requests, editRanges(func(first, last int64) string {
			return fmt.Sprintf("bytes=%d-%d", first, last-1)
		})).settling(ranges),
		quirk("RangesStartLate", requests, editRanges(func(first, last int64) string {
			return fmt.Sprintf("bytes=%d-%d", first+1, last+1)
		})).settling(ranges),
		quirk("Redirects", wire, around(redirect)),
		quirk("PathOnlyDestination", requests, refuseWhen(func(r *http.Request, _ http.Handler) int {
			if strings.HasPrefix(r.Header.Get("Destination"), "http") {
				return http.StatusBadGateway
			}
			return 0
		})).settling(destinationForm),
		quirk("RefusesExpect", requests, RefusesExpect).settling(expect),
		quirk("PassingLocks", requests, passingLocks),
	}
}

// editRanges changes each Range header that has both ends.
func editRanges(edit func(first, last int64) string) Wrapper {
	return around(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		var first, last int64
		if _, err := fmt.Sscanf(r.Header.Get("Range"), "bytes=%d-%d", &first, &last); err == nil {
			r.Header.Set("Range", edit(first, last))
		}
		next.ServeHTTP(w, r)
	})
}

// redirect answers nothing until it has added a query, with the status on which careless clients
// change the method to GET.
func redirect(w http.ResponseWriter, r *http.Request, next http.Handler) {
	if r.URL.RawQuery == "" {
		w.Header().Set("Location", r.URL.EscapedPath()+"?signed=1")
		w.WriteHeader(http.StatusMovedPermanently)
		return
	}
	next.ServeHTTP(w, r)
}

// RefusesExpect answers 417 to Expect: 100-continue.
func RefusesExpect(next http.Handler) http.Handler {
	return refuseWhen(func(r *http.Request, _ http.Handler) int {
		if r.Header.Get("Expect") != "" {
			return http.StatusExpectationFailed
		}
		return 0
	})(next)
}

// passingLocks answers 423 to the first change of each kind, as internal transaction locks do.
func passingLocks(next http.Handler) http.Handler {
	var seen sync.Map
	return refuseWhen(func(r *http.Request, _ http.Handler) int {
		switch r.Method {
		case http.MethodPut, http.MethodDelete, move, "MKCOL":
			if _, again := seen.LoadOrStore(r.Method, true); !again {
				return http.StatusLocked
			}
		}
		return 0
	})(next)
}
