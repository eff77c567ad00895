package write

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strconv"
	"time"

	"github.com/davfs/davfs/internal/dav/fault"
	"github.com/davfs/davfs/internal/dav/gate"
	"github.com/davfs/davfs/internal/dav/naming"
	"github.com/davfs/davfs/internal/dav/proof"
	"github.com/davfs/davfs/internal/dav/remote"
	"github.com/davfs/davfs/internal/dav/transport"
)

const (
	// expectFrom is the size from which a round trip is worth an early refusal.
	expectFrom = 16 << 20
	// cheapUpload is the size up to which sending a file again costs little more than a round trip.
	cheapUpload = 256 << 10
	// slowestStoring is the rate, in bytes a second, at which a server is assumed to digest an
	// upload after its last byte.
	slowestStoring = 2 << 20
	// earliestModTime is the last Unix time that Nextcloud refuses, after storing the content.
	earliestModTime = 24 * 60 * 60
)

// The ways to save over a file.
const (
	replacePlainly = iota
	replaceWithDate
	replaceByRemoving
	replaceForms
)

func expectChoice() proof.Choice {
	return proof.Choice{Name: "Expect", Count: proof.PlainForms, OfSize: true, Refusals: proof.FormRefusals(http.StatusExpectationFailed)}
}

// replaceChoice comes into play after a success that left the old content in place.
func replaceChoice() proof.Choice {
	return proof.Choice{Name: "saving over a file", Count: replaceForms, Spellings: replaceWithDate, Refusals: []int{http.StatusOK, http.StatusCreated, http.StatusNoContent}}
}

// Upload is content to send.
type Upload struct {
	Body io.ReaderAt
	Size int64
	// ModTime is given to the file if the server allows that. It may be zero.
	ModTime time.Time
	// ID names this very content across retries and restarts, so that a chunked upload can
	// resume. It may be empty.
	ID string
	// Progress, if not nil, is told how much has been sent. It may go back, and must not block.
	Progress func(sent int64)
	// Tagged, if not nil, is told the ETag in the reply to a Put, if it has one. Not every server's is right.
	Tagged func(etag string)
}

func (u *Upload) check() error {
	if u.Size < 0 || (u.Size > 0 && u.Body == nil) {
		return errors.New("an upload needs a body, and a size that is not negative")
	}
	return nil
}

// save is the state of one Put.
type save struct {
	*Writer
	path, target string
	upload       Upload
	cond         remote.Condition
	// receipt is nil for a save of our own files.
	receipt *Receipt
}

// Put stores a whole file. With an empty Condition it replaces whatever is there.
func (w *Writer) Put(ctx context.Context, path string, upload Upload, cond remote.Condition) error {
	if err := upload.check(); err != nil {
		return err
	}
	target, err := w.read.Locate(ctx, path, false)
	s := &save{w, path, target, upload, cond, receiptOf(ctx)}
	if err == nil && s.creates() {
		err = w.paths.RefuseMisread(naming.Arrives, path)
	}
	if err != nil {
		return err
	}
	if upload.Size == 0 && w.server.Profile().StoresNoEmptyFile {
		return fmt.Errorf("%s: %w: it cannot store an empty file", fault.Describe(http.MethodPut, path), fault.ErrUnsupported)
	}
	err = s.store(ctx)
	if cond.Absent && errors.Is(err, fault.ErrPrecondition) && s.locked() {
		// On most servers, locking a new name makes an empty file.
		if made, statErr := w.read.Stat(ctx, path); statErr == nil && !made.Dir && made.Size == 0 {
			s.cond = remote.Condition{Match: &made, Locks: cond.Locks}
			err = s.store(ctx)
		}
	}
	if _, inNoForm := errors.AsType[proof.ExhaustedError](err); inNoForm && s.locked() && fault.Code(err) == http.StatusBadRequest {
		err = s.storeUnlocked(ctx)
	}
	if err == nil {
		err = s.resendIfGarbled(ctx)
	}
	if err != nil {
		return s.explain(ctx, err)
	}
	if w.versions.Forget(path); upload.Size == 0 {
		w.versions.ExpectEmpty(path)
	}
	if s.creates() {
		if err := w.checkArrival(ctx, path, false, cond.Locks); err != nil {
			return err
		}
	}
	s.checkReceipt(ctx)
	return s.resendIfDue(ctx)
}

// storeUnlocked is for a server that grants a lock and takes its token in no form. The version is
// still required.
func (s *save) storeUnlocked(ctx context.Context) error {
	s.unlock(ctx)
	err := s.store(ctx)
	if err == nil {
		s.log.Warn("the server refuses a save under the lock that it has granted, so files are no longer locked")
		s.locks.GiveUp()
	}
	return err
}

// unlock gives up our lock on the file itself.
func (s *save) unlock(ctx context.Context) {
	for _, lock := range s.cond.Locks {
		if lock.Path == s.path {
			_ = s.locks.Unlock(ctx, lock) // it expires otherwise
		}
	}
	s.cond.Locks = s.locksAbove()
}

func (s *save) locked() bool {
	return slices.ContainsFunc(s.cond.Locks, func(l remote.Lock) bool { return l.Path == s.path })
}

// creates reports whether the name was free, or held only what our lock had put there.
func (s *save) creates() bool {
	match := s.cond.Match
	return s.cond.Absent || match != nil && (match.Placeholder || match.Size == 0 && s.locked())
}

func (s *save) replaces() bool {
	return !s.cond.Absent && s.cond.Match != nil && !s.cond.Match.Placeholder && !s.cond.Match.Dir
}

func (s *save) explain(ctx context.Context, err error) error {
	if s.upload.Size > 0 && s.server.Profile().FailedWriteIs405 && fault.Code(err) == http.StatusMethodNotAllowed {
		return fault.Mean(err, fault.ErrStorage)
	}
	return s.read.BlameParent(ctx, s.path, err)
}

func (s *save) store(ctx context.Context) error {
	if settled, err := s.joinParts(ctx); settled {
		return err
	}
	if caps := s.server.Profile(); caps.ChunkedUploads && s.upload.Size > caps.Chunks.Size {
		if err := s.putInChunks(ctx, s.path, s.upload, s.cond); !errors.Is(err, errNoChunks) {
			return err
		}
		s.server.Learn(func(caps *proof.Profile) { caps.ChunkedUploads = false })
	}
	ch := s.change(func(req *transport.Request, in proof.Forms) {
		date := s.upload.ModTime
		if in[replaceChoice().Name] == replaceWithDate && date.Unix() <= earliestModTime {
			date = time.Now() // copyparty overwrites only for what it takes for an ownCloud client
		}
		setModTime(req, s.askForReceipt(req, date))
	})
	if s.replaces() {
		ch.Choices = append(ch.Choices, replaceChoice())
		ch.Send = func(req *transport.Request, in proof.Forms, send gate.Sender) error {
			return s.replace(ctx, req, in, send)
		}
	}
	err := s.gate.Apply(ctx, ch)
	if misread, ok := errors.AsType[*gate.MisreadError](err); ok {
		s.removeIfOurs(ctx, misread.Lookalike)
	}
	return err
}

// change is what a Put and a Patch have in common.
func (s *save) change(fill func(*transport.Request, proof.Forms)) gate.Change {
	ch := gate.Change{
		Method: http.MethodPut, Path: s.path, Locks: s.cond.Locks,
		Cheap: s.upload.Size <= cheapUpload, Costly: s.upload.Size > remote.MaxCompared,
		Guards: gate.GuardsFor(s.cond, gate.Guard{Path: s.path, IfMatch: proof.PutMatch, IfAbsent: proof.PutAbsent}),
		Fill: func(req *transport.Request, in proof.Forms) {
			s.attach(req, s.upload)
			fill(req, in)
		},
		Send: func(req *transport.Request, in proof.Forms, send gate.Sender) error {
			_, err := s.sendContent(req, in, send)
			return err
		},
	}
	if s.upload.Size >= expectFrom {
		ch.Choices = append(ch.Choices, expectChoice())
	}
	return ch
}

// sendContent lets the server refuse a large body before it is sent, if the server can.
func (s *save) sendContent(req *transport.Request, in proof.Forms, send gate.Sender) (*transport.Response, error) {
	form, large := in[expectChoice().Name]
	expecting := large && form == proof.Said
	if expecting {
		req.Header.Set("Expect", "100-continue")
	}
	resp, err := send()
	// A server that answers too soon may also hang up before the answer is read.
	early := err == nil && resp.Early()
	_, hasWorked := s.server.Known(expectChoice())
	hungUp := !hasWorked && fault.MayHaveActed(err) && fault.Code(err) == 0
	if expecting && (early || hungUp || err == nil && !resp.Continued()) {
		in[expectChoice().Name] = proof.Unsaid
		s.server.Worked(proof.Forms{expectChoice().Name: proof.Unsaid})
	}
	if err != nil {
		return nil, err
	}
	if early {
		return nil, &fault.BrokenError{Cause: fmt.Errorf("%v: the server reports success before it has the content", req)}
	}
	s.versions.Stored(s.path, s.upload.Size, resp.ETag())
	if s.upload.Tagged != nil && resp.ETag() != "" {
		s.upload.Tagged(resp.ETag())
	}
	if req.Header.Get("If-None-Match") != "" && !s.replaces() && len(s.cond.Locks) == 0 {
		s.noteCreation(resp.StatusCode)
	}
	return resp, s.readReceipt(resp)
}

// noteCreation notices a server that has stopped refusing a new file over an existing one.
func (w *Writer) noteCreation(status int) {
	if status == http.StatusCreated {
		w.server.Saw(proof.PutTellsNew, true)
	} else if w.server.Proved(proof.PutTellsNew) && w.server.Proved(proof.PutAbsent) {
		w.log.Warn("the server has replaced a file although it was told not to; it is no longer trusted to check")
		w.server.Saw(proof.PutAbsent, false)
		w.server.Saw(proof.PutMatch, false)
	}
}

func (w *Writer) attach(req *transport.Request, upload Upload) {
	req.Body, req.Size, req.Progress = upload.Body, upload.Size, upload.Progress
	req.Patience = w.storingPatience(upload.Size)
	req.Header.Set("Content-Type", "application/octet-stream")
	if upload.Size >= transport.BulkSize {
		req.Priority = transport.Bulk
	}
}

func (w *Writer) storingPatience(size int64) time.Duration {
	return 2*w.wire.Timeout + time.Duration(size/slowestStoring)*time.Second
}

func setModTime(req *transport.Request, modTime time.Time) {
	if modTime.Unix() > earliestModTime {
		req.Header.Set("X-OC-Mtime", strconv.FormatInt(modTime.Unix(), 10))
	}
}
