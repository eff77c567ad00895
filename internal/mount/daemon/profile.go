package daemon

import (
	"fmt"
	"os"
	"runtime/pprof"
)

// profileVariable names a file to write the daemon's CPU profile to, for go tool pprof.
// A heap profile goes beside it, with .heap added.
const profileVariable = "DAVFS_CPU_PROFILE"

// startProfile returns the function that finishes the profiles.
func startProfile() (stop func(), err error) {
	path := os.Getenv(profileVariable)
	if path == "" {
		return func() {}, nil
	}
	cpu, err := os.Create(path)
	if err == nil {
		err = pprof.StartCPUProfile(cpu)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w; name a file that you can write", profileVariable, err)
	}
	return func() {
		pprof.StopCPUProfile()
		_ = cpu.Close()
		if heap, err := os.Create(path + ".heap"); err == nil {
			_ = pprof.WriteHeapProfile(heap)
			_ = heap.Close()
		}
	}, nil
}
