// Package quirks makes the embedded test server misbehave in the ways that servers in the wild are
// reported to, and has a stand-in for Nextcloud.
//
// The wrappers edit the embedded server's XML as text, so they fit no other server.
package quirks

import (
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/davfs/davfs/internal/test/testserver"
)

// Wrapper puts a handler in front of another.
type Wrapper = func(next http.Handler) http.Handler

// Quirk is an oddity under which everyday work must give the same results as without it.
type Quirk struct {
	Name string
	// NoLocks means that a lock keeps nobody out.
	NoLocks bool

	wrappers []Wrapper // the innermost first
}

func quirk(name string, wrap Wrapper) Quirk { return Quirk{Name: name, wrappers: []Wrapper{wrap}} }

func (q Quirk) withoutLocks() Quirk {
	q.NoLocks = true
	return q
}

// Start runs an embedded server that has the quirk. Its second client sees none of it.
func (q Quirk) Start(t testing.TB) *testserver.Server {
	t.Helper()
	srv := testserver.Start(t, testserver.Embedded, testserver.Options{})
	srv.Traits.Locks = !q.NoLocks
	return srv.Behind(t, func(next http.Handler) http.Handler {
		for _, wrap := range q.wrappers {
			next = wrap(next)
		}
		return next
	})
}

// families holds the quirks by what they affect. One of each family can be combined, in this order.
func families() [][]Quirk {
	return [][]Quirk{lockQuirks(), tagQuirks(), propertyQuirks(), hrefQuirks(), transferQuirks(), encodingQuirks()}
}

// Each returns every quirk on its own.
func Each() []Quirk { return slices.Concat(families()...) }

// Combined returns a few combinations that together have every quirk.
func Combined() []Quirk {
	var combined []Quirk
	for _, family := range families() {
		for i, q := range family {
			if i == len(combined) {
				combined = append(combined, Quirk{})
			}
			c := &combined[i]
			c.Name = strings.TrimPrefix(c.Name+"+"+q.Name, "+")
			c.NoLocks, c.wrappers = c.NoLocks || q.NoLocks, append(c.wrappers, q.wrappers...)
		}
	}
	return combined
}
