package live

import (
	"context"
	"errors"
	"io"
	"path/filepath"
	"syscall"

	"github.com/davfs/davfs/davclient"
)

// connectAttempts lets a mount ride out a dropped connection, yet fail at once on a wrong address.
const connectAttempts = 3

// ClientFiles returns the Memory and State options of a mount's client.
func ClientFiles(stateDir, cacheDir string) (memory, state string) {
	return filepath.Join(cacheDir, "server.json"), filepath.Join(stateDir, "renames")
}

// Connect makes a mount's first requests.
func Connect(ctx context.Context, client *davclient.Client) error {
	err := client.Connect(ctx)
	for attempt := 1; attempt < connectAttempts && dropped(err); attempt++ {
		err = client.Connect(ctx)
	}
	return err
}

// dropped reports whether a connection was made, and then broke.
func dropped(err error) bool {
	return davclient.IsTransient(err) && (errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) ||
		errors.Is(err, syscall.ECONNRESET) || errors.Is(err, syscall.EPIPE))
}
