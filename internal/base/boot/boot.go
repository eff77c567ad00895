// Package boot tells one run of the kernel from another. A file that was written but not flushed
// can be trusted only in the run that wrote it.
package boot

import (
	"crypto/rand"
	"os"
	"strings"
)

// ID names this run of the kernel. If that cannot be read, no two calls agree.
func ID() string {
	id, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	if err != nil {
		return rand.Text()
	}
	return strings.TrimSpace(string(id))
}
