// Package quirks makes the embedded test server misbehave in the ways that servers in the wild do.
// Each behaviour is a switch, and stand-ins for Nextcloud, reva and Stalwart are made of them.
//
//	srv := quirks.Named("ClaimsApache", "NoETags").Start(t)
//
// A new switch joins the list in the file for its topic. The everyday suite runs under those in [Each],
// the fault run draws from [All], and those in undrawn.go run only where a test names them.
//
// The wrappers edit the embedded server's XML as text, so they fit no other server.
package quirks

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"net/http"
	"slices"
	"strings"
	"time"
)

// Wrapper puts a handler in front of another.
type Wrapper = func(next http.Handler) http.Handler

// Quirk is one switch, or several together.
type Quirk struct {
	// Name is that of each switch, joined by "+".
	Name string
	Limits

	parts []part
	// settles names what the switch decides. Two that decide the same thing cannot be combined.
	settles []string
	// root is the URL path of the served folder, with no slash at the end.
	root       string
	tls, login bool
}

// Limits say what a test may no longer expect, however good the client.
type Limits struct {
	// NoLocks means that a lock keeps nobody out.
	NoLocks       bool
	NoSharedLocks bool
	NoProperties  bool
	// LooseConditions means that some change based on an old version is let through, or can only be sent
	// without a condition.
	LooseConditions bool
	// Misread has the characters that the server takes for something else, or forbids. A change to a name
	// with one of them may be refused.
	Misread string
	// Litters means that a PUT may leave a file NAME-TIMESTAMP.
	Litters bool
	// Trailer is added to all that is stored.
	Trailer string
	// Lag is how long a new name may be denied.
	Lag time.Duration
}

func (l Limits) and(other Limits) Limits {
	return Limits{
		NoLocks:         l.NoLocks || other.NoLocks,
		NoSharedLocks:   l.NoSharedLocks || other.NoSharedLocks,
		NoProperties:    l.NoProperties || other.NoProperties,
		LooseConditions: l.LooseConditions || other.LooseConditions,
		Misread:         l.Misread + other.Misread,
		Litters:         l.Litters || other.Litters,
		Trailer:         l.Trailer + other.Trailer,
		Lag:             max(l.Lag, other.Lag),
	}
}

// layer orders the wrappers from the storage outwards, so that each finds the text that it edits.
type layer int

const (
	tables     layer = iota // where locks and properties are kept
	stored                  // what a save leaves; a test's own changes on the server pass through up to here
	changes                 // the effect of MKCOL, MOVE, COPY and DELETE
	locking                 // LOCK and UNLOCK
	versions                // which ETags and dates files get
	volatility              // ETags that change by themselves
	tagForms                // how ETags are spelt
	conditions              // If headers, and the statuses of changes
	names                   // how paths are read; up to here, a request is one step
	values                  // the values of listed properties
	pages                   // listings that are cut or paged
	shapes                  // the structure of a listing's XML
	hrefCase                // the case of hrefs
	hrefPaths               // their paths
	hrefForms               // their escapes and hosts
	identity                // what the server calls itself
	requests                // the headers that a front takes or refuses
	encodings               // character sets and compression
	wire                    // HTTP itself
)

type part struct {
	layer layer
	build func(*site) Wrapper
}

func quirk(name string, at layer, wrap Wrapper) Quirk {
	return siteQuirk(name, at, func(*site) Wrapper { return wrap })
}

// siteQuirk is a switch that needs more of the server than its answers.
func siteQuirk(name string, at layer, build func(*site) Wrapper) Quirk {
	return Quirk{Name: name, parts: []part{{at, build}}}
}

func (q Quirk) also(at layer, wrap Wrapper) Quirk {
	q.parts = slices.Concat(q.parts, quirk("", at, wrap).parts)
	return q
}

func (q Quirk) settling(what ...string) Quirk {
	q.settles = what
	return q
}

func (q Quirk) limited(limits Limits) Quirk {
	q.Limits = limits
	return q
}

func (q Quirk) excludes(other Quirk) bool {
	return slices.ContainsFunc(q.settles, func(what string) bool { return slices.Contains(other.settles, what) })
}

func (q Quirk) with(other Quirk) Quirk {
	return Quirk{
		Name:    strings.TrimPrefix(q.Name+"+"+other.Name, "+"),
		Limits:  q.and(other.Limits),
		parts:   slices.Concat(q.parts, other.parts),
		settles: slices.Concat(q.settles, other.settles),
		root:    cmp.Or(q.root, other.root),
		tls:     q.tls || other.tls,
		login:   q.login || other.login,
	}
}

// families holds the switches under which everyday work gives the same results as without them, even
// for a bare davclient. One of each family can be combined.
func families() [][]Quirk {
	return [][]Quirk{lockQuirks(), tagQuirks(), propertyQuirks(), hrefQuirks(), transferQuirks(), encodingQuirks()}
}

// Each returns every switch that davclient hides wholly.
func Each() []Quirk { return slices.Concat(families()...) }

// Combined returns a few combinations that together have all of [Each].
func Combined() []Quirk {
	var combined []Quirk
	for _, family := range families() {
		for i, q := range family {
			if i == len(combined) {
				combined = append(combined, Quirk{})
			}
			combined[i] = combined[i].with(q)
		}
	}
	return combined
}

// All returns every switch that [Draw] combines.
func All() []Quirk {
	return slices.Concat(Each(), identityQuirks(), conditionQuirks(), lockGrantQuirks(), changeQuirks(), nameQuirks(),
		answerQuirks(), deadPropertyQuirks(), contentsQuirks(), frontQuirks())
}

// Parse combines the switches in a [Quirk.Name].
func Parse(name string) (Quirk, error) {
	wanted := strings.FieldsFunc(name, func(c rune) bool { return c == '+' })
	var combined Quirk
	for _, q := range slices.Concat(All(), undrawnQuirks()) {
		if !slices.Contains(wanted, q.Name) {
			continue
		}
		if combined.excludes(q) {
			return Quirk{}, fmt.Errorf("%s cannot be combined with %s", q.Name, combined.Name)
		}
		combined = combined.with(q)
		wanted = slices.DeleteFunc(wanted, func(name string) bool { return name == q.Name })
	}
	if len(wanted) > 0 {
		return Quirk{}, fmt.Errorf("no such switch: %s", strings.Join(wanted, ", "))
	}
	return combined, nil
}

// Named is [Parse] for names that are written in a test. It panics on a wrong one.
func Named(names ...string) Quirk {
	q, err := Parse(strings.Join(names, "+"))
	if err != nil {
		panic(err)
	}
	return q
}

// Draw combines from 2 to 12 switches.
func Draw(random *rand.Rand) Quirk {
	all := All()
	var drawn Quirk
	for _, i := range random.Perm(len(all))[:2+random.IntN(11)] {
		if !drawn.excludes(all[i]) {
			drawn = drawn.with(all[i])
		}
	}
	return Named(drawn.Name) // in the order in which its name would replay it
}
