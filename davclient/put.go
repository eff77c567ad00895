package davclient

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strconv"
	"time"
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

func expectLadder() ladder {
	return ladder{name: "Expect", rungs: plainForms, refusals: formRefusals(http.StatusExpectationFailed)}
}

// replaceLadder is climbed on a success that left the old content in place.
func replaceLadder() ladder {
	return ladder{name: "saving over a file", rungs: replaceForms, refusals: []int{http.StatusOK, http.StatusCreated, http.StatusNoContent}}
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
	*Client
	path, target string
	upload       Upload
	cond         Condition
}

// Put stores a whole file. With an empty Condition it replaces whatever is there.
func (c *Client) Put(ctx context.Context, path string, upload Upload, cond Condition) error {
	if err := upload.check(); err != nil {
		return err
	}
	target, err := c.locate(ctx, path, false)
	s := &save{c, path, target, upload, cond}
	if err == nil && s.creates() {
		err = c.refuseMisread(arrives, path)
	}
	if err != nil {
		return err
	}
	if upload.Size == 0 && c.caps.Load().storesNoEmptyFile {
		return fmt.Errorf("%s: %w: it cannot store an empty file", describe(http.MethodPut, path), ErrUnsupported)
	}
	err = s.store(ctx)
	if cond.Absent && errors.Is(err, ErrPrecondition) && s.locked() {
		// On most servers, locking a new name makes an empty file.
		if made, statErr := c.Stat(ctx, path); statErr == nil && !made.Dir && made.Size == 0 {
			s.cond = Condition{Match: &made, Locks: cond.Locks}
			err = s.store(ctx)
		}
	}
	if err != nil {
		return s.explain(ctx, err)
	}
	if c.corrections.forget(path); upload.Size == 0 {
		c.corrections.expectEmpty(path)
	}
	if s.creates() {
		if err := c.checkArrival(ctx, path, false, cond.Locks); err != nil {
			return err
		}
	}
	return s.rehearse(ctx)
}

func (s *save) locked() bool {
	return slices.ContainsFunc(s.cond.Locks, func(l Lock) bool { return l.Path == s.path })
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
	if s.upload.Size > 0 && s.caps.Load().failedWriteIs405 && statusCode(err) == http.StatusMethodNotAllowed {
		return meaning(err, ErrStorage)
	}
	return s.blameParent(ctx, s.path, err)
}

func (s *save) store(ctx context.Context) error {
	if caps := s.caps.Load(); caps.ChunkedUploads && s.upload.Size > caps.chunks.size {
		if err := s.putInChunks(ctx, s.path, s.upload, s.cond); !errors.Is(err, errNoChunks) {
			return err
		}
		s.learn(func(caps *Capabilities) { caps.ChunkedUploads = false })
	}
	ch := s.change(ctx, func(in forms) *request {
		req := s.newUpload(s.path, s.target, s.upload)
		date := s.upload.ModTime
		if in[replaceLadder().name] == replaceWithDate && date.Unix() <= earliestModTime {
			date = time.Now() // copyparty overwrites only for what it takes for an ownCloud client
		}
		setModTime(req, date)
		return req
	})
	if s.replaces() {
		ch.ladders = append(ch.ladders, replaceLadder())
		ch.send = func(req *request, in forms) (*response, error) { return s.replace(ctx, req, in) }
	}
	return s.apply(ctx, ch)
}

// change is what a Put and a Patch have in common.
func (s *save) change(ctx context.Context, build func(forms) *request) change {
	ch := change{
		method: http.MethodPut, path: s.path, locks: s.cond.Locks, build: build,
		cheap: s.upload.Size <= cheapUpload, costly: s.upload.Size > maxCompared,
		guards: guardsFor(s.cond, guard{path: s.path, ifMatch: putMatch, ifAbsent: putAbsent}),
		send:   func(req *request, in forms) (*response, error) { return s.sendContent(ctx, req, in) },
	}
	if s.upload.Size >= expectFrom {
		ch.ladders = append(ch.ladders, expectLadder())
	}
	return ch
}

// sendContent lets the server refuse a large body before it is sent, if the server can.
func (s *save) sendContent(ctx context.Context, req *request, in forms) (*response, error) {
	form, large := in[expectLadder().name]
	expecting := large && form == said
	if expecting {
		req.header.Set("Expect", "100-continue")
	}
	resp, err := s.call(ctx, req)
	// A server that answers too soon may also hang up before the answer is read.
	early := err == nil && resp.x.bodySent.Load() < req.size
	_, hasWorked := s.known(expectLadder())
	hungUp := !hasWorked && MayHaveActed(err) && statusCode(err) == 0
	if expecting && (early || hungUp || err == nil && !resp.x.sawContinue()) {
		in[expectLadder().name] = unsaid
		s.worked(forms{expectLadder().name: unsaid})
	}
	if err != nil {
		return nil, err
	}
	if early {
		return nil, &brokenError{cause: fmt.Errorf("%v: the server reports success before it has the content", req)}
	}
	if s.upload.Tagged != nil && resp.etag() != "" {
		s.upload.Tagged(resp.etag())
	}
	if req.header.Get("If-None-Match") != "" && !s.replaces() && len(s.cond.Locks) == 0 {
		s.noteCreation(resp.StatusCode)
	}
	return resp, nil
}

// noteCreation notices a server that has stopped refusing a new file over an existing one.
func (c *Client) noteCreation(status int) {
	if status == http.StatusCreated {
		c.saw(putTellsNew, true)
	} else if c.proved(putTellsNew) && c.proved(putAbsent) {
		c.log.Warn("the server has replaced a file although it was told not to; it is no longer trusted to check")
		c.saw(putAbsent, false)
		c.saw(putMatch, false)
	}
}

func (c *Client) newUpload(path, target string, upload Upload) *request {
	req := newRequest(http.MethodPut, path, target)
	req.body, req.size, req.progress = upload.Body, upload.Size, upload.Progress
	req.patience = c.storingPatience(upload.Size)
	req.header.Set("Content-Type", "application/octet-stream")
	if upload.Size >= bulkSize {
		req.priority = bulk
	}
	return req
}

func (c *Client) storingPatience(size int64) time.Duration {
	return 2*c.timeout + time.Duration(size/slowestStoring)*time.Second
}

func setModTime(req *request, modTime time.Time) {
	if modTime.Unix() > earliestModTime {
		req.header.Set("X-OC-Mtime", strconv.FormatInt(modTime.Unix(), 10))
	}
}
