package write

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

	"github.com/davfs/davfs/internal/dav/fault"
	"github.com/davfs/davfs/internal/dav/gate"
	"github.com/davfs/davfs/internal/dav/remote"
	"github.com/davfs/davfs/internal/dav/transport"
)

const (
	maxChunks = 10_000
	// joinedName stands for all the parts together, and is listed among them.
	joinedName = ".file"
)

// errNoChunks means that the server advertises chunked uploads, but has no place for them.
var errNoChunks = errors.New("the server takes no chunked uploads")

// chunkedUpload is the state of one Put in parts. The parts go to a folder of their own, where
// sending one again does no harm, and a final MOVE joins them at the destination.
type chunkedUpload struct {
	client      *Writer
	path        string
	upload      Upload
	folder      string // escaped URL path
	destination string // likewise
	chunkSize   int64

	mu   sync.Mutex // guards sent and orders the calls of upload.Progress
	sent int64
}

// newChunkedUpload looks at the file first, which spares a doomed upload, and is needed to recognise
// our own result afterwards.
func (w *Writer) newChunkedUpload(ctx context.Context, path string, upload Upload, cond remote.Condition) (u *chunkedUpload, before remote.Resource, err error) {
	u = &chunkedUpload{client: w, path: path, upload: upload}
	if u.destination, err = w.paths.Target(w.server.Profile().Chunks.Files, path, false); err != nil {
		return nil, before, err
	}
	before, err = w.read.Stat(ctx, path)
	switch exists := err == nil; {
	case !exists && !errors.Is(err, fault.ErrNotFound):
		return nil, before, err
	case cond.Absent && exists || cond.Match != nil && (!exists || !remote.SameFile(before, *cond.Match)):
		return u, before, fmt.Errorf("%s: %w", fault.Describe(http.MethodPut, path), fault.ErrPrecondition)
	case before.Dir:
		return u, before, fmt.Errorf("%s: %w as a folder", fault.Describe(http.MethodPut, path), fault.ErrExists)
	}
	return u, before, nil
}

func (w *Writer) putInChunks(ctx context.Context, path string, upload Upload, cond remote.Condition) error {
	u, before, err := w.newChunkedUpload(ctx, path, upload, cond)
	if u == nil {
		return err
	}
	chunks := w.server.Profile().Chunks
	u.chunkSize = max(chunks.Size, (upload.Size+maxChunks-1)/maxChunks)
	name := sha256.Sum256(fmt.Appendf(nil, "%q %q %d %d", cmp.Or(upload.ID, rand.Text()), path, upload.Size, u.chunkSize))
	u.folder = fmt.Sprintf("%s%s%x/", chunks.Uploads, gate.PartsPrefix, name[:16])
	if err == nil {
		err = u.sendParts(ctx, chunks.Parallel)
	}
	if err == nil {
		err = u.join(ctx, cond, before)
	}
	if resumable := upload.ID != "" && Resumable(ctx, err); err != nil && !resumable && !errors.Is(err, errNoChunks) {
		_ = w.gate.SendPart(ctx, transport.NewRequest(http.MethodDelete, path, u.folder)) // else it expires in a day
	}
	return err
}

func chunkName(off, chunkSize int64) string { return fmt.Sprintf("%05d", off/chunkSize+1) }

func (u *chunkedUpload) newRequest(method, name string) *transport.Request {
	req := transport.NewRequest(method, u.path, u.folder+name)
	if u.destination != "" {
		req.Header.Set("Destination", u.client.wire.Origin()+u.destination)
		req.Header.Set("OC-Total-Length", strconv.FormatInt(u.upload.Size, 10))
	}
	return req
}

// open makes the upload's folder, or returns the sizes of the parts that it holds already.
func (u *chunkedUpload) open(ctx context.Context) (map[string]int64, error) {
	_, err := u.client.wire.Call(ctx, u.newRequest(transport.MethodMkcol, ""))
	switch fault.Code(err) {
	case http.StatusMethodNotAllowed:
	case http.StatusBadRequest, http.StatusForbidden, http.StatusNotFound, http.StatusConflict, http.StatusNotImplemented:
		return nil, errNoChunks
	default:
		return nil, err
	}
	l, err := u.client.read.ListOnce(ctx, u.path, u.folder, false)
	if fault.Refusal(err) != nil && !fault.IsTransient(err) {
		return nil, errNoChunks
	} else if err != nil {
		return nil, err
	}
	stored := map[string]int64{}
	for _, part := range l.Members {
		stored[part.Name] = part.Size
	}
	return stored, nil
}

func (u *chunkedUpload) sendParts(ctx context.Context, parallel int) error {
	w := u.client
	stored, err := transport.RetryValue(ctx, w.wire, func() (map[string]int64, error) { return u.open(ctx) })
	if err != nil {
		return err
	}
	group, groupCtx := errgroup.WithContext(ctx)
	group.SetLimit(parallel)
	for off := int64(0); off < u.upload.Size && groupCtx.Err() == nil; off += u.chunkSize {
		name, size := chunkName(off, u.chunkSize), min(u.chunkSize, u.upload.Size-off)
		progress := u.partProgress()
		if stored[name] == size {
			progress(size)
			continue
		}
		group.Go(func() error {
			part := Upload{Body: io.NewSectionReader(u.upload.Body, off, size), Size: size, Progress: progress}
			req := u.newRequest(http.MethodPut, name)
			w.attach(req, part)
			return w.wire.Retry(groupCtx, func() error { return w.gate.SendPart(groupCtx, req) })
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
func (u *chunkedUpload) join(ctx context.Context, cond remote.Condition, before remote.Resource) error {
	w := u.client
	req := u.newRequest(transport.MethodMove, joinedName)
	req.Patience = w.storingPatience(u.upload.Size)
	setModTime(req, u.upload.ModTime)
	mayBeJoining := false
	return w.wire.Retry(ctx, func() error {
		err := w.gate.JoinParts(ctx, req, cond)
		// What fails the condition may be the result of an earlier try.
		if err == nil || fault.IsUnsent(err) && !mayBeJoining {
			return err
		}
		mayBeJoining = mayBeJoining || fault.IsTransient(err)
		arrived, partsLeft, lookErr := u.look(ctx, before)
		switch {
		case lookErr != nil:
			return lookErr
		case arrived && !partsLeft:
			return nil
		case mayBeJoining && partsLeft && (errors.Is(err, fault.ErrLocked) || arrived):
			return &fault.BrokenError{Cause: fmt.Errorf("%v: the server is still joining the parts", req)}
		}
		return err
	})
}

// look reports whether the destination has a new version of the upload's size, and whether the
// upload's folder, which a successful MOVE removes, is still there.
func (u *chunkedUpload) look(ctx context.Context, before remote.Resource) (arrived, partsLeft bool, err error) {
	_, err = u.client.wire.Call(transport.ExpectingAbsence(ctx), transport.NewPropfind(u.path, u.folder, transport.DepthSelf, "<D:resourcetype/>"))
	if partsLeft = err == nil; !partsLeft && !errors.Is(err, fault.ErrNotFound) {
		return false, false, err
	}
	now, err := u.client.read.Stat(ctx, u.path)
	if errors.Is(err, fault.ErrNotFound) {
		return false, partsLeft, nil
	}
	return now.Size == u.upload.Size && !remote.SameFile(now, before), partsLeft, err
}
