package davclient

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"
)

// Connect makes one attempt to reach the server and learn its Capabilities. If it has never
// succeeded, the next call that needs the server does it first.
func (c *Client) Connect(ctx context.Context) error {
	if c.caps.Load().Connected {
		_, err := c.statOnce(ctx, "")
		return err
	}
	err := c.ensureConnected(ctx)
	if IsTransient(err) || errors.Is(err, context.DeadlineExceeded) || intercepted(err) {
		c.health.stopWaiting(err)
	}
	return err
}

func (c *Client) ensureConnected(ctx context.Context) error {
	if c.caps.Load().Connected {
		return nil
	}
	queued := time.Now()
	select {
	case c.connecting <- struct{}{}:
		defer func() { <-c.connecting }()
	case <-ctx.Done():
		return ctx.Err()
	}
	if c.caps.Load().Connected {
		return nil
	}
	// Those who queued behind a failed attempt share its result, so that their waits do not add up.
	if err := c.health.failedSince(queued); err != nil {
		return err
	}
	caps := c.Capabilities()
	if err := c.discover(ctx, &caps); err != nil {
		return fmt.Errorf("connecting to %s: %w", c.URL(), err)
	}
	c.recall(c.URL() + " " + caps.Server + "; " + caps.software + caps.offers)
	caps.Connected = true
	c.ledger.mu.Lock()
	caps.derive(c.ledger.Verdicts)
	c.learn(func(known *Capabilities) { *known = caps })
	c.ledger.mu.Unlock()
	c.resumeRenames(ctx)
	return nil
}

func (c *Client) discover(ctx context.Context, caps *Capabilities) error {
	options, err := c.call(ctx, newRequest(http.MethodOptions, "", caps.root))
	switch code := statusCode(err); {
	case err == nil:
		caps.identify(options.Header)
	case code == 0 || code == http.StatusUnauthorized || IsTransient(err):
		return err
	default:
		// Some gateways refuse OPTIONS only. PROPFIND decides whether this is WebDAV.
		options = &response{Response: &http.Response{}}
	}

	req := newPropfind("", caps.root, depthSelf,
		`<D:resourcetype/><D:iscollection/><D:supportedlock/><id xmlns="`+ownCloudSpace+`"/>`)
	var found, folder, ownCloud bool
	resp, err := c.multistatus(ctx, req, func(_ *response, e entry) error {
		if found {
			return nil
		}
		if e.failed() {
			return e.statusError(req.method, "")
		}
		found, folder = true, e.resource().Dir
		caps.hrefRoot, _ = cleanHref(e.href(), "")
		caps.isCollection = !e.property(davSpace, "resourcetype").find("collection").exists()
		ownCloud = e.property(ownCloudSpace, "id").text() != ""
		offered := e.property(davSpace, "supportedlock")
		caps.SharedLocks = caps.Locks && (!offered.find("lockentry").exists() || offered.find("shared").exists())
		return nil
	})
	switch code := statusCode(err); {
	case code == http.StatusMethodNotAllowed || code == http.StatusNotImplemented || code == http.StatusBadRequest:
		return fmt.Errorf("%w (%s): check the URL's path, and that WebDAV is turned on there", ErrNotDAV, err.Error())
	case errors.Is(err, ErrNotFound):
		return fmt.Errorf("%w: check the URL's path", err)
	case err != nil:
		return err
	case !found:
		return fmt.Errorf("%w: its listing is empty; check the URL's path", ErrNotDAV)
	case !folder:
		return fmt.Errorf("%w: the URL names a file; give the folder that holds it", ErrNotDAV)
	}
	// Destination and If headers are not redirected, so they must name the place we ended at.
	caps.root = withSlash(resp.url.EscapedPath())
	caps.software = softwareOf(resp.Header)
	if caps.mayNotUnlock && caps.Locks {
		if err := c.checkUnlock(ctx, caps); err != nil {
			return err
		}
	}
	nextcloud := strings.Contains(strings.Join(options.Header.Values("DAV"), ","), "nextcloud-")
	if ownCloud || nextcloud {
		return c.discoverOwnCloud(ctx, caps, nextcloud)
	}
	return nil
}

// checkUnlock releases a lock that does not exist. One that could not be released would shut others
// out until it expired.
func (c *Client) checkUnlock(ctx context.Context, caps *Capabilities) error {
	req := newRequest(methodUnlock, "", caps.root)
	req.header.Set("Lock-Token", "<urn:uuid:00000000-0000-4000-8000-000000000000>")
	_, err := c.call(ctx, req)
	if errors.Is(err, ErrUnsupported) {
		// So it is Cyrus, which on an empty PUT crashes, or stores the body of the request before.
		caps.Locks, caps.SharedLocks, caps.storesNoEmptyFile = false, false, true
	}
	return optional(err)
}

// probe asks whether the server is there. The answer reaches health as that of any request does.
func (c *Client) probe(ctx context.Context) error {
	err := c.ensureConnected(ctx)
	if err == nil {
		_, err = c.multistatus(ctx, newPropfind("", c.caps.Load().root, depthSelf, "<D:resourcetype/>"), func(*response, entry) error { return nil })
	}
	return err
}
