package davclient

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"sync"

	"golang.org/x/sync/errgroup"
)

const (
	preferredChunk = 10 << 20
	smallestChunk  = 5 << 20
	maxChunks      = 10_000
	parallelChunks = 5
)

// errNoChunks means that the server advertises chunked uploads, but has no place for them.
var errNoChunks = errors.New("the server takes no chunked uploads")

// chunking says how to do Nextcloud's chunked upload, version 2.
type chunking struct {
	uploads  string // escaped URL path of the user's upload folders
	files    string // the root, in the tree that uploads can be moved to
	size     int64
	parallel int
}

// chunkedUpload is the state of one Put in parts. The parts go to a folder of their own, where
// sending one again does no harm, and a final MOVE joins them at the destination.
type chunkedUpload struct {
	client      *Client
	path        string
	upload      Upload
	folder      string // escaped URL path
	destination string // likewise
	chunkSize   int64

	mu   sync.Mutex // guards sent and orders the calls of upload.Progress
	sent int64
}

func (c *Client) putInChunks(ctx context.Context, path string, upload Upload, cond Condition) error {
	chunks := c.caps.Load().chunks
	destination, err := c.target(chunks.files, path, false)
	if err != nil {
		return err
	}
	// Looking first spares a doomed upload, and is needed to recognise our own result afterwards.
	before, err := c.Stat(ctx, path)
	exists := err == nil
	if !exists && !errors.Is(err, ErrNotFound) {
		return err
	}
	u := &chunkedUpload{client: c, path: path, upload: upload, destination: destination}
	u.chunkSize = max(chunks.size, (upload.Size+maxChunks-1)/maxChunks)
	name := sha256.Sum256(fmt.Appendf(nil, "%q %q %d %d", cmp.Or(upload.ID, rand.Text()), path, upload.Size, u.chunkSize))
	u.folder = fmt.Sprintf("%sdavfs-%x/", chunks.uploads, name[:16])

	if cond.Absent && exists || cond.Match != nil && (!exists || !sameFile(before, *cond.Match)) {
		err = fmt.Errorf("%s: %w", describe(http.MethodPut, path), ErrPrecondition)
	} else if before.Dir {
		err = fmt.Errorf("%s: %w as a folder", describe(http.MethodPut, path), ErrExists)
	} else if err = u.sendParts(ctx, chunks.parallel); err == nil {
		err = u.join(ctx, cond, before)
	}
	resumable := upload.ID != "" && (errors.Is(err, ErrUnreachable) || errors.Is(err, ErrLocked) || IsTransient(err) || ctx.Err() != nil)
	if err != nil && !resumable && !errors.Is(err, errNoChunks) {
		_, _ = c.call(ctx, newRequest(http.MethodDelete, path, u.folder)) // else it expires in a day
	}
	return err
}

func (u *chunkedUpload) newRequest(method, name string) *request {
	req := newRequest(method, u.path, u.folder+name)
	u.describeWhole(req)
	return req
}

func (u *chunkedUpload) describeWhole(req *request) {
	req.header.Set("Destination", u.client.origin()+u.destination)
	req.header.Set("OC-Total-Length", strconv.FormatInt(u.upload.Size, 10))
}

// open makes the upload's folder, or returns the sizes of the parts that it holds already.
func (u *chunkedUpload) open(ctx context.Context) (map[string]int64, error) {
	_, err := u.client.call(ctx, u.newRequest(methodMkcol, ""))
	switch statusCode(err) {
	case http.StatusMethodNotAllowed:
	case http.StatusBadRequest, http.StatusForbidden, http.StatusNotFound, http.StatusConflict, http.StatusNotImplemented:
		return nil, errNoChunks
	default:
		return nil, err
	}
	l, err := u.client.listOnce(ctx, u.path, u.folder, false)
	if refusalOf(err) != nil && !IsTransient(err) {
		return nil, errNoChunks
	} else if err != nil {
		return nil, err
	}
	stored := map[string]int64{}
	for _, part := range l.members {
		stored[part.Name] = part.Size
	}
	return stored, nil
}

func (u *chunkedUpload) sendParts(ctx context.Context, parallel int) error {
	c := u.client
	stored, err := retryValue(ctx, c, func() (map[string]int64, error) { return u.open(ctx) })
	if err != nil {
		return err
	}
	group, groupCtx := errgroup.WithContext(ctx)
	group.SetLimit(parallel)
	for off := int64(0); off < u.upload.Size && groupCtx.Err() == nil; off += u.chunkSize {
		name, size := fmt.Sprintf("%05d", off/u.chunkSize+1), min(u.chunkSize, u.upload.Size-off)
		progress := u.partProgress()
		if stored[name] == size {
			progress(size)
			continue
		}
		group.Go(func() error {
			part := Upload{Body: io.NewSectionReader(u.upload.Body, off, size), Size: size, Progress: progress}
			req := c.newUpload(u.path, u.folder+name, part)
			u.describeWhole(req)
			return c.Retry(groupCtx, func() error {
				_, err := c.call(groupCtx, req)
				return err
			})
		})
	}
	return cmp.Or(group.Wait(), ctx.Err())
}

// partProgress returns a function that adds one part's progress to the whole.
func (u *chunkedUpload) partProgress() func(int64) {
	var counted int64
	return func(sent int64) {
		u.mu.Lock()
		defer u.mu.Unlock()
		u.sent, counted = u.sent+sent-counted, sent
		if u.upload.Progress != nil {
			u.upload.Progress(u.sent)
		}
	}
}

// join sends the final MOVE. Joining often outlasts a gateway's patience and goes on unseen, so
// after any failure the server's state decides.
func (u *chunkedUpload) join(ctx context.Context, cond Condition, before Resource) error {
	c := u.client
	req := u.newRequest(methodMove, ".file")
	req.patience = c.storingPatience(u.upload.Size)
	setModTime(req, u.upload.ModTime)
	req.header.Set("Overwrite", "T")
	var h ifHeader
	guards := guardsFor(cond, guard{path: u.path, destination: true})
	err := c.addLocks(&h, c.caps.Load().chunks.files, u.path, false, true, cond.Locks)
	for _, g := range guards {
		err = cmp.Or(err, c.setGuard(ctx, req, &h, g, nil, "", u.destination))
	}
	if err != nil {
		return err
	}
	h.applyTo(req, tokenTagged)

	mayBeJoining := false
	return c.Retry(ctx, func() error {
		// Sending the parts took long, and nothing shows that this request's conditions are checked.
		if !mayBeJoining {
			if err := c.checkAll(ctx, guards); err != nil {
				return err
			}
		}
		_, err := c.call(ctx, req)
		if err == nil {
			return nil
		}
		mayBeJoining = mayBeJoining || IsTransient(err)
		arrived, partsLeft, lookErr := u.look(ctx, before)
		switch {
		case lookErr != nil:
			return lookErr
		case arrived && !partsLeft:
			return nil
		case mayBeJoining && partsLeft && (errors.Is(err, ErrLocked) || arrived):
			return &brokenError{cause: fmt.Errorf("%v: the server is still joining the parts", req)}
		}
		return err
	})
}

// look reports whether the destination has a new version of the upload's size, and whether the
// upload's folder, which a successful MOVE removes, is still there.
func (u *chunkedUpload) look(ctx context.Context, before Resource) (arrived, partsLeft bool, err error) {
	_, err = u.client.call(ctx, newPropfind(u.path, u.folder, depthSelf, "<D:resourcetype/>"))
	if partsLeft = err == nil; !partsLeft && !errors.Is(err, ErrNotFound) {
		return false, false, err
	}
	now, err := u.client.Stat(ctx, u.path)
	if errors.Is(err, ErrNotFound) {
		return false, partsLeft, nil
	}
	return now.Size == u.upload.Size && !sameFile(now, before), partsLeft, err
}
