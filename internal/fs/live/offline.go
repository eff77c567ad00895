package live

import (
	"context"
	"errors"

	"github.com/davfs/davfs/davclient"
)

// StartingOffline is what a mount logs when it starts without the server.
const StartingOffline = "the server is away; mounting anyway, offline, to connect later"

// IsOutage reports whether Connect failed for want of the server, and not by its verdict or certificate.
func IsOutage(err error) bool {
	return davclient.IsTransient(err) || errors.Is(err, context.DeadlineExceeded) ||
		errors.Is(err, davclient.ErrUnreachable) || errors.Is(err, davclient.ErrLoginPage)
}
