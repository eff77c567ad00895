package auth

import (
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

// cookies keeps one origin's session. Unlike net/http/cookiejar it is bounded, and costs a
// request one atomic load.
type cookies struct {
	limit int
	state atomic.Pointer[cookieState]
	// mu orders changes of state.
	mu sync.Mutex
}

type cookieState struct {
	list   []cookie
	header string
	// expires is when the first of them ends; zero if none does.
	expires time.Time
}

type cookie struct {
	name, pair string
	expires    time.Time
}

func (c *cookies) header() string {
	state := c.state.Load()
	if state == nil {
		return ""
	}
	if !state.expires.IsZero() && time.Now().After(state.expires) {
		state = c.update(nil)
	}
	return state.header
}

func (c *cookies) store(resp *http.Response) {
	if c.limit > 0 && len(resp.Header["Set-Cookie"]) > 0 {
		c.update(resp.Cookies())
	}
}

func (c *cookies) update(received []*http.Cookie) *cookieState {
	const maxCookieSize = 4096
	c.mu.Lock()
	defer c.mu.Unlock()
	now, next := time.Now(), &cookieState{}
	if state := c.state.Load(); state != nil {
		next.list = slices.Clone(state.list)
	}
	for _, r := range received {
		fresh := cookie{r.Name, (&http.Cookie{Name: r.Name, Value: r.Value, Quoted: r.Quoted}).String(), r.Expires}
		if r.MaxAge != 0 {
			fresh.expires = now.Add(time.Duration(min(r.MaxAge, 1<<30)) * time.Second)
		}
		next.list = slices.DeleteFunc(next.list, func(old cookie) bool { return old.name == r.Name })
		if len(fresh.pair) <= maxCookieSize {
			next.list = append(next.list, fresh)
		}
	}
	next.list = slices.DeleteFunc(next.list, func(k cookie) bool { return !k.expires.IsZero() && !k.expires.After(now) })
	next.list = next.list[max(0, len(next.list)-c.limit):]

	var pairs []string
	for _, k := range next.list {
		pairs = append(pairs, k.pair)
		if !k.expires.IsZero() && (next.expires.IsZero() || k.expires.Before(next.expires)) {
			next.expires = k.expires
		}
	}
	next.header = strings.Join(pairs, "; ")
	c.state.Store(next)
	return next
}
