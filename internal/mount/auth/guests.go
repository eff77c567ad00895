package auth

import (
	"net/http"
	"slices"
)

// This file is for servers that answer a request without credentials with a guest's view, and so
// never ask for the password that the user gave.

var (
	// guestStatuses are what a guest gets in place of a challenge; what is hidden is forbidden or missing.
	guestStatuses = []int{http.StatusOK, http.StatusPartialContent, http.StatusMultiStatus, http.StatusForbidden, http.StatusNotFound}
	// refusals are how a server turns down an Authorization header that it has no use for.
	refusals = []int{http.StatusBadRequest, http.StatusUnauthorized, http.StatusForbidden, http.StatusInternalServerError, http.StatusNotImplemented}
)

// volunteer takes in the answer to a request that had no credentials. It returns the method to
// repeat the request with, or nil if the answer stands.
func (l *login) volunteer(req *http.Request, status int) *method {
	// Only a read can be repeated. OPTIONS is often open where all else gets a challenge, which may
	// be for Digest.
	read := req.Method == "PROPFIND" || req.Method == http.MethodGet || req.Method == http.MethodHead
	if !read || !slices.Contains(guestStatuses, status) || l.guest.Load() {
		return nil
	}
	if m := l.current.Load(); m != nil {
		return m // Another request has found it meanwhile.
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	switch {
	case l.user == "" || l.password == "":
		return nil
	case l.exposed:
		l.stayGuest("the server does not ask for the password, and davfs does not send it unasked over http://; " +
			"going on as a guest until it asks; use an https:// URL, or send_basic")
		return nil
	}
	m := basic(l.user, l.password)
	m.unasked = true
	return m
}

// weighOffer takes in the answer to credentials that were not asked for, and the one that a guest
// got. It reports whether the server refuses them as such, so that the request must go without.
func (l *login) weighOffer(offer *method, resp *http.Response, guestStatus int) (withdrawn bool) {
	// A challenge for a password means that this one is wrong, or is wanted in another way.
	challenged := resp.StatusCode == http.StatusUnauthorized &&
		strongest(parseChallenges(resp.Header.Values("WWW-Authenticate")), "", "") != nil
	switch {
	case !challenged && resp.StatusCode != guestStatus && slices.Contains(refusals, resp.StatusCode):
		l.stayGuest("the server refuses a password that it did not ask for; going on as a guest until it asks", "status", resp.StatusCode)
		return true
	case resp.StatusCode < http.StatusInternalServerError && resp.StatusCode != http.StatusTooManyRequests:
		l.current.CompareAndSwap(nil, offer)
	}
	return false
}

func (l *login) stayGuest(reason string, details ...any) {
	if !l.guest.Swap(true) {
		l.logger.With("host", l.base.Host).Warn(reason, details...)
	}
}
