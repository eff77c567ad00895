package remote

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/davfs/davfs/internal/dav/davxml"
	"github.com/davfs/davfs/internal/dav/fault"
	"github.com/davfs/davfs/internal/dav/naming"
	"github.com/davfs/davfs/internal/dav/proof"
	"github.com/davfs/davfs/internal/dav/transport"
)

// Connect makes one attempt to reach the server and learn its Capabilities. If it has never
// succeeded, the next call that needs the server does it first.
func (rd *Reader) Connect(ctx context.Context) error {
	if rd.server.Profile().Connected {
		_, err := rd.StatOnce(ctx, "")
		return err
	}
	err := rd.connect(ctx)
	if fault.IsTransient(err) || errors.Is(err, context.DeadlineExceeded) || transport.Intercepted(err) {
		rd.wire.StopWaiting(err)
	}
	return err
}

// ensureConnected is for calls about files, to which a missing root must not mean that theirs is missing.
func (rd *Reader) ensureConnected(ctx context.Context) error {
	err := rd.connect(ctx)
	if errors.Is(err, fault.ErrNotFound) {
		return rd.wire.RootMissing(err)
	}
	return err
}

func (rd *Reader) connect(ctx context.Context) error {
	if rd.server.Profile().Connected {
		return nil
	}
	queued := time.Now()
	select {
	case rd.connecting <- struct{}{}:
		defer func() { <-rd.connecting }()
	case <-ctx.Done():
		return ctx.Err()
	}
	if rd.server.Profile().Connected {
		return nil
	}
	// Those who queued behind a failed attempt share its result, so that their waits do not add up.
	if err := rd.wire.FailedSince(queued); err != nil {
		return err
	}
	caps := *rd.server.Profile()
	if err := rd.discover(transport.Connecting(ctx), &caps); err != nil {
		return fmt.Errorf("connecting to %s: %w", rd.wire.URL(), err)
	}
	rd.server.Connected(rd.wire.URL(), caps)
	rd.connected(ctx)
	return nil
}

func (rd *Reader) discover(ctx context.Context, caps *proof.Profile) error {
	options, err := rd.wire.Call(ctx, transport.NewRequest(http.MethodOptions, "", caps.Root))
	switch code := fault.Code(err); {
	case err == nil:
		caps.Identify(options.Header)
	case code == 0 || code == http.StatusUnauthorized || fault.IsTransient(err):
		return err
	default:
		// Some gateways refuse OPTIONS only. PROPFIND decides whether this is WebDAV.
		options = &transport.Response{Response: &http.Response{}}
	}

	req := transport.NewPropfind("", caps.Root, transport.DepthSelf,
		`<D:resourcetype/><D:iscollection/><D:supportedlock/><id xmlns="`+davxml.OwnCloudSpace+`"/>`)
	var found, folder, ownCloud bool
	resp, err := rd.wire.Multistatus(ctx, req, func(_ *transport.Response, e davxml.Entry) error {
		if found {
			return nil
		}
		if e.Failed() {
			return e.StatusError(req.Method, "")
		}
		found, folder = true, resourceOf(e).Dir
		caps.HrefRoot, _ = naming.CleanHref(e.Href(), "")
		caps.IsCollection = !e.Property(davxml.DAVSpace, "resourcetype").Find("collection").Exists()
		ownCloud = e.Property(davxml.OwnCloudSpace, "id").Text() != ""
		offered := e.Property(davxml.DAVSpace, "supportedlock")
		caps.SharedLocks = caps.Locks && (!offered.Find("lockentry").Exists() || offered.Find("shared").Exists())
		return nil
	})
	switch code := fault.Code(err); {
	case code == http.StatusMethodNotAllowed || code == http.StatusNotImplemented || code == http.StatusBadRequest:
		return fmt.Errorf("%w (%s): check the URL's path, and that WebDAV is turned on there", fault.ErrNotDAV, err.Error())
	case errors.Is(err, fault.ErrNotFound):
		return fmt.Errorf("%w: check the URL's path", err)
	case err != nil:
		return err
	case !found:
		return fmt.Errorf("%w: its listing is empty; check the URL's path", fault.ErrNotDAV)
	case !folder:
		return fmt.Errorf("%w: the URL names a file; give the folder that holds it", fault.ErrNotDAV)
	}
	// Destination and If headers are not redirected, so they must name the place we ended at.
	caps.Root = naming.WithSlash(resp.URL.EscapedPath())
	caps.Software = proof.SoftwareOf(resp.Header)
	if caps.MayNotUnlock && caps.Locks {
		if err := rd.checkUnlock(ctx, caps); err != nil {
			return err
		}
	}
	nextcloud := strings.Contains(strings.Join(options.Header.Values("DAV"), ","), "nextcloud-")
	if ownCloud || nextcloud {
		return rd.discoverOwnCloud(ctx, caps, nextcloud)
	}
	return nil
}

// checkUnlock releases a lock that does not exist. One that could not be released would shut others
// out until it expired.
func (rd *Reader) checkUnlock(ctx context.Context, caps *proof.Profile) error {
	req := transport.NewRequest(transport.MethodUnlock, "", caps.Root)
	req.Header.Set("Lock-Token", "<urn:uuid:00000000-0000-4000-8000-000000000000>")
	_, err := rd.wire.Call(ctx, req)
	if errors.Is(err, fault.ErrUnsupported) {
		// So it is Cyrus, which on an empty PUT crashes, or stores the body of the request before.
		caps.Locks, caps.SharedLocks, caps.StoresNoEmptyFile = false, false, true
	}
	return optional(err)
}

// Probe asks whether the server is there. The answer reaches health as that of any request does.
func (rd *Reader) Probe(ctx context.Context) error {
	if err := rd.ensureConnected(ctx); err != nil {
		return err
	}
	return rd.findSpelled(ctx, "", true, "<D:resourcetype/>", func(*transport.Response, davxml.Entry) {})
}
