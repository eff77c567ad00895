package auth

import (
	"context"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

// slowServer stands in for the network, so that hours can pass on a simulated clock.
type slowServer struct {
	// answer gives the status for a request with a password, and how long it takes.
	answer atomic.Pointer[slowAnswer]
	logins atomic.Int64
}

type slowAnswer struct {
	status int
	after  time.Duration
	// toAll makes a request without a password fare the same; otherwise it gets 401 at once.
	toAll bool
}

func (s *slowServer) RoundTrip(req *http.Request) (*http.Response, error) {
	answer := *s.answer.Load()
	if req.Header.Get("Authorization") != "" {
		s.logins.Add(1)
	} else if !answer.toAll {
		answer = slowAnswer{status: http.StatusUnauthorized}
	}
	select {
	case <-time.After(answer.after):
		return &http.Response{StatusCode: answer.status, Header: http.Header{"Www-Authenticate": {"Basic"}}, Body: http.NoBody}, nil
	case <-req.Context().Done():
		return nil, req.Context().Err()
	}
}

// withSlowServer runs a test with a client that has logged in.
func withSlowServer(t *testing.T, test func(*testing.T, *client, *slowServer)) {
	synctest.Test(t, func(t *testing.T) {
		s := &slowServer{}
		s.answer.Store(&slowAnswer{status: http.StatusOK})
		c := connect(t, load(t, "https://dav.example/", "username=ada"))
		c.wire = s
		c.expectStatus(200, "PROPFIND", "", nil)
		s.logins.Store(0)
		test(t, c, s)
		time.Sleep(time.Hour) // for what is still under way
	})
}

// keepAsking makes one request after another for that long, and gives each up after patience.
func (c *client) keepAsking(long, patience time.Duration) {
	for end := time.Now().Add(long); time.Now().Before(end); time.Sleep(time.Second) {
		_, _ = c.within(patience, "PROPFIND", "file", "")
	}
}

func TestARejectedPasswordIsNotHammeredHoweverSlowTheAnswer(t *testing.T) {
	for _, answer := range []slowAnswer{
		{401, 12 * time.Second, false}, {401, 12 * time.Second, true}, {401, 25 * time.Second, false},
	} {
		for _, patience := range []time.Duration{10 * time.Second, time.Minute} {
			withSlowServer(t, func(t *testing.T, c *client, s *slowServer) {
				s.answer.Store(&answer)
				c.keepAsking(3*time.Minute, patience)
				if logins := s.logins.Load(); logins > 8 {
					// Nextcloud bans an address at the tenth.
					t.Errorf("%+v, waiting %v: %d failed logins in 3 minutes", answer, patience, logins)
				}
				if c.RejectedSince().IsZero() {
					t.Errorf("%+v, waiting %v: the rejection went unnoticed", answer, patience)
				}
				s.answer.Store(&slowAnswer{status: http.StatusOK})
				time.Sleep(longestPause)
				c.expectStatus(200, "PROPFIND", "file", nil)
			})
		}
	}
}

func TestAnOutageIsNoRejectionAndEndsAtOnce(t *testing.T) {
	for _, answer := range []slowAnswer{{503, 0, true}, {504, 30 * time.Second, true}, {200, 24 * time.Hour, true}} {
		withSlowServer(t, func(t *testing.T, c *client, s *slowServer) {
			s.answer.Store(&answer)
			c.keepAsking(20*time.Minute, 10*time.Second)
			equal(t, "rejected since", c.RejectedSince(), time.Time{})
			s.answer.Store(&slowAnswer{status: http.StatusOK})
			resp, err := c.within(time.Second, "PROPFIND", "file", "")
			if err != nil || resp.StatusCode != http.StatusOK {
				t.Errorf("after %+v: %v, %v", answer, resp, err)
			}
		})
	}
}

func TestASlowServerThatTakesThePasswordIsServed(t *testing.T) {
	withSlowServer(t, func(t *testing.T, c *client, s *slowServer) {
		s.answer.Store(&slowAnswer{200, 15 * time.Second, true})
		ctx, cancel := context.WithTimeout(t.Context(), 3*time.Minute)
		defer cancel()
		for ctx.Err() == nil {
			go func() {
				if resp, err := c.within(time.Minute, "PROPFIND", "file", ""); err != nil || resp.StatusCode != http.StatusOK {
					t.Errorf("%v, %v", resp, err)
				}
			}()
			time.Sleep(time.Second)
		}
		equal(t, "log", strings.TrimSpace(c.log.String()), "")
	})
}
