package write

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/davfs/davfs/internal/dav/fault"
	"github.com/davfs/davfs/internal/dav/proof"
	"github.com/davfs/davfs/internal/dav/remote"
	"github.com/davfs/davfs/internal/dav/transport"
)

// backdating makes a placeholder old enough for any save over it to change its ETag. Nextcloud keeps
// the tag through all saves of one second.
const backdating = 3 * time.Second

// Receipt asks a Put for what the server says that it has stored.
type Receipt struct {
	// Placeholder means that the file only reserves its name, so that its date does not matter.
	Placeholder bool
	// Stored is the file, if the reply has described all of it and had the hash of what was sent.
	Stored *remote.Resource

	date time.Time // that was sent
	// garbled is the tag of a file that was stored with another hash.
	garbled string
}

type receiptKey struct{}

// WithReceipt has the Put that gets the context fill in r.
func WithReceipt(ctx context.Context, r *Receipt) context.Context {
	return context.WithValue(ctx, receiptKey{}, r)
}

func receiptOf(ctx context.Context) *Receipt {
	if r, ok := ctx.Value(receiptKey{}).(*Receipt); ok {
		return r
	}
	return &Receipt{}
}

// askForReceipt returns the date to send. The reply has none, so it is chosen here, by the server's clock.
func (s *save) askForReceipt(req *transport.Request, date time.Time) time.Time {
	if s.receipt == nil || !s.server.Profile().Nextcloud {
		return date
	}
	req.Header.Set("X-Hash", "sha256")
	if now, known := s.read.Clock(); known && date.IsZero() && s.receipt.Placeholder {
		date = now.Add(-backdating)
	} else if known && date.IsZero() && s.fills() {
		date = now
	}
	s.receipt.date, s.receipt.Stored, s.receipt.garbled = date, nil, ""
	return date
}

// fills reports whether the file has had no content, and so no properties that a look would bring.
func (s *save) fills() bool {
	there := s.cond.Match
	return s.cond.Absent || there != nil && there.Size == 0 && there.Meta == ""
}

func (s *save) readReceipt(resp *transport.Response) error {
	said := resp.Header.Get("X-Hash-SHA256")
	if s.receipt == nil || said == "" || resp.ETag() == "" {
		return nil
	}
	hash := sha256.New()
	if s.upload.Size > 0 {
		if _, err := io.Copy(hash, io.NewSectionReader(s.upload.Body, 0, s.upload.Size)); err != nil {
			return err
		}
	}
	if !strings.EqualFold(said, hex.EncodeToString(hash.Sum(nil))) {
		s.receipt.garbled = resp.ETag()
		return nil
	}
	if id := resp.Header.Get("OC-FileId"); id != "" && resp.Header.Get("X-OC-MTime") == "accepted" && s.fills() {
		date := time.Unix(s.receipt.date.Unix(), 0).UTC()
		s.receipt.Stored = new(s.read.Described(s.path, remote.Resource{ETag: resp.ETag(), ID: id, Size: s.upload.Size, ModTime: date}, resp.Date()))
	}
	return nil
}

// resendIfGarbled replaces, once, what has arrived with another hash than it was sent with.
func (s *save) resendIfGarbled(ctx context.Context) error {
	if s.receipt.garbled == "" {
		return nil
	}
	s.log.Warn("a file has arrived with other content than was sent; sending it again", "path", s.path)
	again := *s
	if there, err := s.read.StatOnce(ctx, s.path); err == nil && there.ETag == s.receipt.garbled && s.versions.Translate(ctx, s.path, &there) == nil {
		again.cond = remote.Condition{Match: &there, Locks: s.cond.Locks}
		if err := again.store(ctx); err != nil || s.receipt.garbled == "" {
			return err
		}
	}
	return fmt.Errorf("%q: %w: by its hash, the server has stored other content than was sent", "/"+s.path, fault.ErrBadReply)
}

// checkReceipt withdraws the description, unless one has been seen to agree with the listing.
func (s *save) checkReceipt(ctx context.Context) {
	told := s.receipt.Stored
	if told == nil {
		return
	}
	if s.server.Verdict(proof.DescribesSaves) == proof.Unknown && told.Size > 0 {
		// With another tag it may be somebody's later save, which shows nothing.
		if listed, err := s.read.StatOnce(ctx, s.path); err == nil && listed.ETag == told.ETag {
			s.server.Saw(proof.DescribesSaves, listed.ID == told.ID && listed.Size == told.Size && listed.ModTime.Equal(told.ModTime))
		}
	}
	if !s.server.Proved(proof.DescribesSaves) || s.versions.Translate(ctx, s.path, told) != nil {
		s.receipt.Stored = nil
	}
}
