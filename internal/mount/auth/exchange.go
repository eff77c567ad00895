package auth

import (
	"bytes"
	"context"
	"io"
	"net/http"
	"net/http/httptrace"
	"sync/atomic"
	"time"

	"github.com/davfs/davfs/internal/dav/fault"
)

const (
	// maxSends bounds one request's round of challenges, stale nonces and refreshed tokens.
	maxSends = 6
	// largeBody is the size from which a round trip for Expect is cheaper than sending twice.
	largeBody = 256 << 10
)

// expectation is what is known about the use of Expect: 100-continue.
type expectation struct {
	// answered is set once the server has said 100 Continue.
	answered atomic.Bool
	// refused is set once it has said 417, or has let an upload wait in vain.
	refused atomic.Bool
	// anonymous is set once an upload has been accepted without a challenge.
	anonymous atomic.Bool
}

func (e *expectation) ask(req *http.Request) *http.Request {
	req.Header.Set("Expect", "100-continue")
	trace := &httptrace.ClientTrace{Got100Continue: func() { e.answered.Store(true) }}
	return req.WithContext(httptrace.WithClientTrace(req.Context(), trace))
}

// exchange sends the request until the server has no challenge that is worth answering.
// rejected means that it saw the credentials and still said 401.
func (t *Transport) exchange(req *http.Request) (resp *http.Response, rejected bool, err error) {
	body := req.Body
	var round round
	for sends := 1; ; sends++ {
		sent, err := t.login.authorize(req, round.offer)
		if err != nil {
			if body != nil {
				_ = body.Close()
			}
			return nil, false, err
		}
		out := t.prepare(req, sent.header)
		out.Body = body
		expecting := t.shouldExpect(req, sent)
		if expecting {
			out = t.expect.ask(out)
		}
		if resp, err = t.wire.RoundTrip(out); err != nil {
			return nil, false, err
		}
		t.cookies.store(resp)

		offer := round.offer
		round.offer = nil
		if sent.method == nil {
			round.offer, round.guestStatus = t.login.volunteer(req, resp.StatusCode), resp.StatusCode
		}
		switch {
		case round.offer != nil:
		case offer != nil && t.login.weighOffer(offer, resp, round.guestStatus):
		case resp.StatusCode == http.StatusExpectationFailed && expecting:
			t.expect.refused.Store(true)
		case resp.StatusCode != http.StatusUnauthorized:
			if expecting && resp.StatusCode < http.StatusMultipleChoices && !t.expect.answered.Load() {
				t.expect.refused.Store(true)
			}
			t.succeeded(req, resp, sent)
			return resp, false, nil
		case !t.login.answer(req.Context(), resp.Header, sent, &round):
			return resp, sent.header != "", nil
		}
		hasBody := req.Body != nil && req.Body != http.NoBody
		if sends == maxSends || (hasBody && req.GetBody == nil) {
			return resp, false, nil
		}
		freeConnection(resp)
		if hasBody {
			if body, err = req.GetBody(); err != nil {
				return nil, false, err
			}
		}
	}
}

// shouldExpect holds back a large body wherever a 401 may come although the credentials are right.
func (t *Transport) shouldExpect(req *http.Request, sent attempt) bool {
	if req.ContentLength < laneUpload || req.Header.Get("Expect") != "" || t.expect.refused.Load() {
		return false
	}
	// Apache keeps little of an upload while it asks for the certificate.
	if t.hasCertificate || req.ContentLength < largeBody {
		return t.hasCertificate
	}
	if !sent.asked() {
		return t.login.hasPassword() && !t.expect.anonymous.Load()
	}
	return sent.method.expires()
}

func (t *Transport) succeeded(req *http.Request, resp *http.Response, sent attempt) {
	if sent.header != "" {
		t.login.accepted(sent, resp.Header)
	}
	if !sent.asked() && req.Method == http.MethodPut && resp.StatusCode < http.StatusMultipleChoices {
		t.expect.anonymous.Store(true)
	}
}

// probe asks what the server makes of the credentials for the base URL.
func (t *Transport) probe(ctx context.Context) loginAnswer {
	req, err := http.NewRequestWithContext(ctx, "PROPFIND", t.root().String(), nil)
	if err != nil {
		return noAnswer
	}
	req.Header.Set("Depth", "0")
	resp, rejected, err := t.exchange(req)
	if err != nil {
		return noAnswer
	}
	switch freeConnection(resp); {
	case rejected:
		return loginRejected
	case fault.TransientStatus(resp.StatusCode):
		return noAnswer
	}
	return loginAccepted
}

// freeConnection moves a short answer into memory, so that its connection can be used again.
func freeConnection(resp *http.Response) (answer []byte) {
	wire := resp.Body
	giveUp := time.AfterFunc(time.Second, func() { _ = wire.Close() })
	defer giveUp.Stop()
	answer, _ = io.ReadAll(io.LimitReader(wire, 64<<10))
	_ = wire.Close()
	resp.Body = io.NopCloser(bytes.NewReader(answer))
	return answer
}
