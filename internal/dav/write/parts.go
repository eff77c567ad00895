package write

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"

	"github.com/davfs/davfs/internal/base/ranges"
	"github.com/davfs/davfs/internal/dav/fault"
	"github.com/davfs/davfs/internal/dav/gate"
	"github.com/davfs/davfs/internal/dav/remote"
)

// PartSize is the usual length of a part.
const PartSize = 8 << 20

// ErrNoParts means that this file cannot be sent to this server in parts.
var ErrNoParts = errors.New("it cannot be sent in parts")

// PartsName returns a new name for the place that holds an upload's parts.
func PartsName() string { return gate.PartsPrefix + "upload-" + strings.ToLower(rand.Text()[:20]) }

var partsName = regexp.MustCompile(`^` + gate.PartsPrefix + `upload-[a-z2-7]{20}$`)

// IsPartsName reports whether PartsName could have returned it.
func IsPartsName(name string) bool {
	return strings.HasPrefix(name, gate.PartsPrefix) && partsName.MatchString(name)
}

// Place says where an upload's parts are, and what goes into them.
type Place struct {
	Name string
	// Folder returns the folder in which a file of that name may be made. It can be renamed meanwhile.
	Folder func() string
	// Locks returns our locks that cover a path.
	Locks func(path string) []remote.Lock
	Body  io.ReaderAt
}

// Parts is content on its way to the server, outside the file that it is for. That file changes in one
// step, when a Put is given the parts by WithParts, or not at all.
type Parts interface {
	// Shape returns the length of a part, and how many may be sent at once.
	Shape() (size int64, parallel int)
	// Open makes the place. If resume is set it only looks for it, and returns what can still be there.
	Open(ctx context.Context, resume bool) (ranges.Set, error)
	// Send stores one part, once. again means that other bytes have been sent for that range.
	Send(ctx context.Context, r ranges.Range, again bool, progress func(sent int64)) error
	// Discard removes what there is. It may be called without Open.
	Discard(ctx context.Context) error

	join(ctx context.Context, s *save) error
}

// Parts returns the best way to send the file at target in parts, or ErrNoParts. A stream is slower
// than one PUT and cannot be resumed, so it is returned only if allowed.
func (w *Writer) Parts(ctx context.Context, target string, at Place, allowStream bool) (Parts, error) {
	caps := w.server.Profile()
	if caps.ChunkedUploads {
		return w.PartsAt(at, true), nil
	}
	inRanges := caps.PartialUpdates && !w.refusesParts.Load()
	if !inRanges && !allowStream {
		return nil, fmt.Errorf("%w: the server takes none", ErrNoParts)
	}
	if err := w.mayRenameOver(ctx, target); err != nil {
		return nil, err
	}
	if inRanges {
		return w.PartsAt(at, false), nil
	}
	return &stream{sideFile: sideFile{Writer: w, at: at}}, nil
}

// PartsAt returns the parts that an earlier process has begun, to resume or discard them.
func (w *Writer) PartsAt(at Place, inChunks bool) Parts {
	if inChunks {
		return &chunkParts{Writer: w, at: at}
	}
	return &sideFile{Writer: w, at: at}
}

// InChunks returns what PartsAt is to be told of p.
func InChunks(p Parts) bool {
	_, is := p.(*chunkParts)
	return is
}

type partsKey struct{}

// finished is Parts that are all on the server.
type finished struct {
	Parts
	only, used   bool
	mayHaveActed func()
}

// WithParts has the Put that gets the context join the parts, which are all stored, instead of sending
// its body. If the server will not, the body is sent after all, unless the parts are the only copy.
func WithParts(ctx context.Context, p Parts, onlyCopy bool, mayHaveActed func()) context.Context {
	return context.WithValue(ctx, partsKey{}, &finished{Parts: p, only: onlyCopy, mayHaveActed: mayHaveActed})
}

// joinParts reports whether the save is settled, for better or worse.
func (s *save) joinParts(ctx context.Context) (settled bool, err error) {
	parts, _ := ctx.Value(partsKey{}).(*finished)
	if parts == nil || parts.used && !parts.only {
		return false, nil
	}
	// The gate's trials make saves of their own.
	ctx = context.WithValue(ctx, partsKey{}, (*finished)(nil))
	err = parts.join(ctx, s)
	if parts.used = err == nil; parts.used || !fault.IsUnsent(err) && (fault.MayHaveActed(err) || errors.Is(err, fault.ErrUnreachable)) {
		parts.mayHaveActed()
	}
	if parts.only && errors.Is(err, fault.ErrUnsupported) {
		err = fmt.Errorf("%w: %s", ErrNoParts, err.Error()) // it is no verdict on saving
	}
	if err == nil || parts.only || Resumable(ctx, err) || errors.Is(err, fault.ErrPrecondition) || errors.Is(err, fault.ErrExists) {
		return true, err
	}
	s.log.Info("cannot join an upload's parts, so the file is sent whole", "path", s.path, "err", err)
	parts.used = true
	_ = parts.Discard(ctx) // they may be what fills the quota; the caller tries again later
	return false, nil
}

// Resumable reports whether an upload's failure may pass, so that its parts are worth keeping.
func Resumable(ctx context.Context, err error) bool {
	return errors.Is(err, fault.ErrUnreachable) || errors.Is(err, fault.ErrLocked) || fault.IsTransient(err) || ctx.Err() != nil
}
