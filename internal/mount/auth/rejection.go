package auth

import (
	"bytes"
	"cmp"
	"net/http"
	"sync/atomic"
	"time"
)

// unmetDemand is a call for a login that davfs had nothing to answer with. Unlike a wrong password it
// locks no account, so requests go on.
type unmetDemand struct {
	// since is when the mounted folder began to make it, or nil if it does not.
	since atomic.Pointer[time.Time]
	told  atomic.Bool
}

// noteDemand takes in an answer about the base URL that was no rejection of credentials.
func (t *Transport) noteDemand(req *http.Request, status int) {
	d := &t.demand
	switch {
	case status == http.StatusUnauthorized && t.login.scheme() == "":
		// The first may be a mount's first contact, which has an error of its own.
		if !d.since.CompareAndSwap(nil, new(time.Now())) && !d.told.Swap(true) {
			t.login.logger.Warn("the server wants a login that this mount cannot give; mount again with one", "login", t.ExplainLogin())
		}
	case status == http.StatusMultiStatus && req.Method == "PROPFIND":
		d.since.Store(nil)
		d.told.Store(false)
	}
}

// RejectedSince returns when the server began to reject the credentials, or the lack of any. It is
// the zero time if it does not.
func (t *Transport) RejectedSince() time.Time {
	return *cmp.Or(t.guard.since.Load(), t.demand.since.Load(), &time.Time{})
}

// ExplainLogin says where the credentials in use came from, and what may be wrong with them.
func (t *Transport) ExplainLogin() string { return t.login.source.explain() }

// noteCertificateDemand explains a 403 with which Apache says that it could not ask for a client certificate.
func (t *Transport) noteCertificateDemand(req *http.Request, resp *http.Response) {
	answer := freeConnection(resp)
	if bytes.Contains(answer, []byte("Post-Handshake Authentication")) && !t.toldOfCertificate.Swap(true) {
		t.login.logger.Warn("the server wants a client certificate for a folder, and asks in a way of TLS 1.3 that davfs cannot answer; "+
			"give one with clientcert, and have the server ask for it on the whole site or use TLS 1.2", "path", req.URL.Path)
	}
}
