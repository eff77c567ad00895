package remote

import (
	"context"
	"errors"
	"io"
	"net/http"
	"time"

	"github.com/davfs/davfs/internal/dav/fault"
	"github.com/davfs/davfs/internal/dav/proof"
)

// KeepingTag runs a request that changes no content but on some servers the ETag, and hides that
// change. It looks before and after until the server has been seen to leave tags alone.
func (rd *Reader) KeepingTag(ctx context.Context, keeps proof.Behaviour, path string, dir bool, request func() error) error {
	if dir || rd.server.Proved(keeps) {
		return request()
	}
	before, err := rd.snapshot(ctx, path, keeps == proof.PropertiesKeepTag)
	if fault.IsTransient(err) {
		return fault.Unsent(err)
	}
	if err != nil || before.Dir || before.Placeholder {
		return request()
	}
	if before.ETag == "" {
		rd.server.Saw(keeps, true)
		return request()
	}
	release, err := rd.versions.aliases.hold(ctx, path)
	if err != nil {
		return err
	}
	defer release()
	result := request()
	// A success whose result is missing has still been acted on.
	if result != nil && !fault.IsTransient(result) && fault.Code(result) != http.StatusOK {
		return result
	}
	compare := func() error {
		after, err := rd.StatOnce(ctx, path)
		switch {
		case err != nil:
			return err
		case after.ETag == before.ETag:
			if result == nil {
				rd.server.Saw(keeps, true)
			}
			return nil
		case after.ETag == "" || after.Size != before.Size:
			return nil
		case before.hashes != nil:
			if same, err := rd.readAsListed(ctx, path, after, before.hashes); !same {
				return err
			}
		case !after.ModTime.Equal(before.ModTime) && after.Size > 0:
			return nil
		}
		rd.versions.aliases.add(path, before.ETag, after.ETag)
		rd.server.Saw(keeps, false)
		return nil
	}
	// Without an alias the file only looks changed, so failing here is no failure of the request.
	// A later look proves less, since a write can be given the old date, unless we hold the lock.
	if result == nil && (before.hashes != nil || keeps == proof.LockKeepsTag) {
		_ = rd.wire.Retry(ctx, compare)
	} else {
		_ = compare()
	}
	return result
}

// snapshot looks at a file in enough detail to notice any write since. One of the same size in the
// same second would alter only the tag, so a recent file is read if it is small, and left to age if
// it is not. If the request may renew the date, as on Subversion, any small file is read.
func (rd *Reader) snapshot(ctx context.Context, path string, mayRenewDate bool) (Resource, error) {
	for waited := false; ; waited = true {
		r, now, err := rd.statWithClock(ctx, path)
		r.hashes = nil
		age := now.Sub(r.ModTime)
		old := age.Abs() >= dateResolution && !r.ModTime.IsZero()
		switch small := r.Size <= MaxCompared; {
		case err != nil, r.ETag == "", r.Size == 0, old && (!small || !mayRenewDate):
			return r, err
		case small:
			r.hashes = &hashes{size: r.Size, settles: time.Now().Add(time.Hour)}
			same, err := rd.readAsListed(ctx, path, r, r.hashes)
			if err == nil && !same {
				err = Changed(path)
			}
			return r, err
		case waited || r.ModTime.IsZero():
			return r, errors.New("a write could go unnoticed")
		}
		if err := rd.wire.Sleep(ctx, dateResolution-age, nil); err != nil {
			return r, err
		}
	}
}

// readAsListed reports whether the content that the server tags as it does listed agrees with w,
// which it adds to. Unlike a download it does not wait for the file's alias.
func (rd *Reader) readAsListed(ctx context.Context, path string, listed Resource, w *hashes) (bool, error) {
	target, err := rd.Locate(ctx, path, false)
	if err != nil {
		return false, err
	}
	relist := func() (Resource, error) {
		now, err := rd.StatOnce(ctx, path)
		if err == nil && now.ETag != listed.ETag {
			err = Changed(path)
		}
		return now, err
	}
	resp, named, err := rd.getListed(ctx, newGet(path, target), listed, false, relist)
	if errors.Is(err, fault.ErrChanged) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	n, err := io.Copy(w.from(0), io.LimitReader(resp.Body, MaxCompared+1))
	resp.Close()
	if err == nil && !named {
		_, err = relist()
	}
	if errors.Is(err, fault.ErrChanged) {
		return false, nil
	}
	return err == nil && n == listed.Size, err
}
