package davclient

import (
	"github.com/davfs/davfs/internal/dav/fault"
	"github.com/davfs/davfs/internal/dav/write"
)

// The kinds of failure, for [errors.Is].
var (
	ErrNotFound     = fault.ErrNotFound
	ErrExists       = fault.ErrExists
	ErrPrecondition = fault.ErrPrecondition
	// ErrNotEmpty is the failure of Condition.Empty.
	ErrNotEmpty = fault.ErrNotEmpty
	ErrChanged  = fault.ErrChanged
	ErrLocked   = fault.ErrLocked
	ErrDenied   = fault.ErrDenied
	ErrQuota    = fault.ErrQuota
	ErrDiskFull = fault.ErrDiskFull
	// ErrStorage is a lack of room that the server did not explain.
	ErrStorage     = fault.ErrStorage
	ErrTooLarge    = fault.ErrTooLarge
	ErrNameTooLong = fault.ErrNameTooLong
	ErrBadName     = fault.ErrBadName
	ErrUnsupported = fault.ErrUnsupported
	ErrUnreachable = fault.ErrUnreachable
	ErrNotDAV      = fault.ErrNotDAV
	// ErrLoginPage is the ErrNotDAV of a web page or a redirect to another host, as a login form gives.
	ErrLoginPage = fault.ErrLoginPage
	// ErrPartialListing means that the server will not list all of a folder. Its members can still be named.
	ErrPartialListing = fault.ErrPartialListing
	// ErrLockFailed is the ErrUnsupported of one lock that nobody else is known to hold. Others may work.
	ErrLockFailed = fault.ErrLockFailed
	// ErrNoEffect means that the server reported success, and the result is not there.
	ErrNoEffect = fault.ErrNoEffect
)

// StatusError is the server's refusal of a request, or of one member of a tree.
type StatusError = fault.StatusError

// MultiError lists the members of a tree for which a request failed. The rest may have succeeded.
type MultiError = fault.MultiError

// DetourError means that this server cannot safely be asked for that Move or Copy. The content has
// to be read and stored instead. It is ErrUnsupported.
type DetourError = write.DetourError

// IsTransient reports whether trying again may help: after a broken connection, a stall, 408, 425,
// 429, or a 5xx that means neither "unsupported" nor "full".
func IsTransient(err error) bool {
	return fault.IsTransient(err)
}

// MayHaveActed reports whether the server may have carried out a change that failed with err,
// wholly or in part, without saying so.
func MayHaveActed(err error) bool {
	return fault.MayHaveActed(err)
}
