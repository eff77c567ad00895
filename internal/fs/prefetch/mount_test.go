package prefetch

import (
	"slices"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/davfs/davfs/cache"
	"github.com/davfs/davfs/internal/base/allowance"
	"github.com/davfs/davfs/internal/base/davpath"
)

const (
	connections = 16
	fileRefresh = time.Second
	dirRefresh  = 10 * time.Second
	// work is the time that a program takes for a call that has nothing to wait for.
	work = 100 * time.Microsecond
	// perRoundTrip is what one connection carries.
	perRoundTrip = 1 << 20
)

// mount plays programs against a predictor on a clock of its own. It keeps the rules of the real
// one: an open needs a listing or check within fileRefresh and then the content, everything else
// needs one within dirRefresh, and guesses have all connections but one.
type mount struct {
	tree      tree
	roundTrip time.Duration
	predictor *Predictor
	now       time.Time
	// hangs, if set, picks the guesses that the server never answers.
	hangs func(*Guess) bool
	// perSecond, if set, is the bytes that the link carries. Replies then wait for each other.
	perSecond int64
	busyUntil time.Time

	listings map[string]*cache.Listing
	checked  map[string]time.Time
	content  map[string]int64 // the length present
	// named is until when the kernel answers a lookup by itself.
	named     map[string]time.Time
	unread    map[string]int64
	allowance allowance.Allowance
	transfers []*transfer
	counts
}

type counts struct {
	// waited is the longest that any program has waited in all, in round trips.
	waited      float64
	longestWait time.Duration
	// lists includes checks.
	lists, fetches int
	fetched, read  int64
}

type transfer struct {
	Guess
	guess *Guess // nil if a program asked for it
	// awaited means that a program waits for it.
	awaited    bool
	sent, ends time.Time
}

func inode(dir uint64, name string) uint64 {
	digest := xxhash.NewWithSeed(dir)
	_, _ = digest.WriteString(name)
	return max(2, digest.Sum64()>>1)
}

func inodeOf(path string) uint64 {
	if path == "" {
		return 1
	}
	dir, name := davpath.Split(path)
	return inode(inodeOf(dir), name)
}

func newMount(t tree, roundTrip time.Duration) *mount {
	m := &mount{
		tree: t, roundTrip: roundTrip, now: time.Unix(1e9, 0), listings: map[string]*cache.Listing{},
		checked: map[string]time.Time{}, content: map[string]int64{}, named: map[string]time.Time{}, unread: map[string]int64{},
	}
	inodes := map[string]uint64{}
	for path := range t {
		inodes[path] = inodeOf(path)
	}
	m.predictor = New(Options{
		Folder: func(path string) Folder { return Folder{m.listings[path], inodes[path]} }, Inode: inode,
		FileRefresh: fileRefresh, DirRefresh: dirRefresh, Connections: connections, CacheSize: 1 << 30,
	})
	return m
}

// player is a program under way.
type player struct {
	calls program
	// ready is when it goes on, unless it waits for a transfer.
	ready   time.Time
	awaits  *transfer
	began   time.Time // the present call
	opening bool
	waited  time.Duration
}

// play runs programs at once, lets the guesses end, and returns what all that took.
func (m *mount) play(programs ...program) counts {
	m.counts = counts{}
	var players []*player
	for _, p := range programs {
		players = append(players, &player{calls: p, ready: m.now, began: m.now})
	}
	for {
		var next time.Time
		consider := func(t time.Time) {
			if next.IsZero() || t.Before(next) {
				next = t
			}
		}
		for _, p := range players {
			if len(p.calls) > 0 && p.awaits == nil {
				consider(p.ready)
			}
		}
		for _, t := range m.transfers {
			if !t.ends.IsZero() {
				consider(t.ends)
			}
		}
		if next.IsZero() {
			return m.counts
		}
		m.now = next
		m.endTransfers()
		for _, p := range players {
			if p.awaits != nil && !slices.Contains(m.transfers, p.awaits) {
				p.waited += m.now.Sub(p.ready)
				m.longestWait = max(m.longestWait, m.now.Sub(p.ready))
				p.awaits, p.ready = nil, m.now
				m.waited = max(m.waited, float64(p.waited)/float64(m.roundTrip))
			}
			if len(p.calls) > 0 && p.awaits == nil && !p.ready.After(m.now) {
				m.step(p)
			}
		}
		m.guess()
	}
}

func (m *mount) step(p *player) {
	c := p.calls[0]
	if c.kind != 'p' {
		if p.awaits = m.try(p, c); p.awaits != nil {
			return
		}
	}
	p.calls, p.ready, p.opening = p.calls[1:], m.now.Add(work+c.pause), false
	p.began = p.ready
}

// try makes as much of a call as it can, and returns what it has to wait for.
func (m *mount) try(p *player, c call) *transfer {
	path := c.path
	if c.kind == 'm' {
		path += "/missing"
	}
	way := slices.Collect(davpath.Ancestors(path))
	slices.Reverse(way)
	for _, on := range append(way[1:], path) {
		if m.named[on].Before(p.began) {
			if t := m.lookUp(p, on, on == path && c.kind == 'm'); t != nil {
				return t
			}
		}
	}
	switch c.kind {
	case 'd':
		listing := m.listings[path]
		if listing == nil || p.began.Sub(listing.Time) > dirRefresh {
			return m.await(Guess{Action: List, Path: path})
		}
		m.predictor.OpenedDir(m.now, path, !listing.Time.Before(p.began))
		for _, member := range listing.Members {
			m.named[davpath.Join(path, member.Name)] = listing.Time.Add(dirRefresh)
		}
	case 'f', 'h':
		return m.readFile(p, path, c.kind == 'f')
	}
	return nil
}

func (m *mount) lookUp(p *player, path string, strict bool) *transfer {
	dir, name := davpath.Split(path)
	l, maxAge := Lookup{Dir: dir, Name: name, Strict: strict}, dirRefresh
	if strict {
		maxAge = fileRefresh
	}
	asOf, listing := m.checked[path], m.listings[dir]
	if listing != nil {
		if listing.Time.After(asOf) {
			asOf = listing.Time
		}
		res := listing.Find(name)
		l.Folder, l.File = res != nil && res.Dir, res != nil && !res.Dir
	}
	var t *transfer
	switch l.Waits = p.began.Sub(asOf) > maxAge; {
	case l.Waits && listing != nil && len(listing.Members) > maxRelisted:
		t = m.await(Guess{Action: Check, Path: path})
	case l.Waits:
		t = m.await(Guess{Action: List, Path: dir})
	case l.Folder || l.File:
		m.named[path] = asOf.Add(dirRefresh)
	}
	m.predictor.Looked(m.now, l)
	return t
}

func (m *mount) readFile(p *player, path string, whole bool) *transfer {
	dir, name := davpath.Split(path)
	size := m.listings[dir].Find(name).Size
	if !p.opening {
		p.opening = true
		m.predictor.Opening(m.now, path, size)
	}
	if t := m.lookUp(p, path, true); t != nil {
		return t
	}
	if !whole {
		size = min(size, Head)
	}
	if m.content[path] < size {
		return m.await(Guess{Action: Fetch, Path: path, Length: size})
	}
	if size > ReadOnMark {
		m.predictor.ReadOn(path)
	}
	m.read += size
	m.allowance.Refund(min(size, m.unread[path]))
	m.unread[path] = max(0, m.unread[path]-size)
	m.allowance.Earn(m.now, size)
	return nil
}

// await joins a request that is under way, or makes one.
func (m *mount) await(g Guess) *transfer {
	t := m.underWay(g)
	if t == nil {
		t = &transfer{Guess: g}
		m.transfers = append(m.transfers, t)
	}
	t.awaited = true
	return t
}

func (m *mount) underWay(g Guess) *transfer {
	if i := slices.IndexFunc(m.transfers, func(t *transfer) bool { return t.Action == g.Action && t.Path == g.Path }); i >= 0 {
		return m.transfers[i]
	}
	return nil
}

// guess takes the predictor's advice, and hands out the connections.
func (m *mount) guess() {
	for _, g := range m.predictor.Expired(m.now) {
		m.transfers = slices.DeleteFunc(m.transfers, func(t *transfer) bool { return t.guess == g && !t.awaited })
	}
	for {
		g := m.predictor.Next(m.now, m.allowance.Left(m.now))
		if g == nil {
			break
		}
		switch t := m.underWay(*g); {
		case t != nil && t.guess == nil:
			t.guess = g
		case t != nil || g.Action == Fetch && m.content[g.Path] >= g.Length:
			m.predictor.Ended(m.now, g)
		default:
			m.transfers = append(m.transfers, &transfer{Guess: *g, guess: g})
			m.allowance.Spend(g.Length - m.content[g.Path])
			m.unread[g.Path] += g.Length - m.content[g.Path]
		}
	}
	running := 0
	for _, t := range m.transfers {
		if !t.sent.IsZero() {
			running++
		}
	}
	for _, awaited := range []bool{true, false} {
		for _, t := range m.transfers {
			if t.sent.IsZero() && t.awaited == awaited && (awaited && running < connections || running < connections-1) {
				m.send(t)
				running++
			}
		}
	}
}

func (m *mount) send(t *transfer) {
	var bytes int64
	if t.Action == Fetch {
		bytes = t.Length - m.content[t.Path]
		m.fetches++
		m.fetched += bytes
	} else {
		m.lists++
	}
	if m.perSecond > 0 {
		m.busyUntil = m.now.Add(max(0, m.busyUntil.Sub(m.now)) + time.Duration(bytes)*time.Second/time.Duration(m.perSecond))
	}
	if t.guess != nil {
		bytes = min(bytes, Part) // its parts are fetched at once
	}
	if t.sent = m.now; t.awaited || m.hangs == nil || !m.hangs(t.guess) {
		t.ends = m.now.Add(m.roundTrip + max(m.roundTrip*time.Duration(bytes/perRoundTrip), m.busyUntil.Sub(m.now)))
	}
}

func (m *mount) endTransfers() {
	m.transfers = slices.DeleteFunc(m.transfers, func(t *transfer) bool {
		if t.ends.IsZero() || t.ends.After(m.now) {
			return false
		}
		switch t.Action {
		case Fetch:
			m.content[t.Path] = max(m.content[t.Path], t.Length)
		case List:
			m.listings[t.Path] = cache.NewListing(t.sent, m.tree[t.Path])
			m.checked[t.Path] = t.sent
		case Check:
			m.checked[t.Path] = t.sent
		}
		if t.guess != nil {
			m.predictor.Ended(m.now, t.guess)
		}
		return true
	})
}
