package daemon

import (
	"context"
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"time"
)

const (
	// memoryBudget is what the process may grow to before collections become more frequent.
	memoryBudget = 56 << 20

	idleCheck = 2 * time.Second
	// idleAllocation is the most that a mount allocates between two checks and still counts as idle.
	idleAllocation = 256 << 10
	// worthTrimming is how much must have been allocated since the last trim for another to pay.
	worthTrimming = 4 << 20
)

// manageMemory keeps the process small until ctx ends. GOGC and GOMEMLIMIT override it.
func manageMemory(ctx context.Context) {
	limited := os.Getenv("GOGC") == "" && os.Getenv("GOMEMLIMIT") == ""
	if limited {
		followLiveHeap(ctx)
	}
	ticker := time.NewTicker(idleCheck)
	defer ticker.Stop()
	var previous, trimmed uint64
	var shrinking, large bool
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		allocated, live := metric("/gc/heap/allocs:bytes"), metric("/gc/heap/live:bytes")
		// Go collects every two minutes unless only the limit drives it, which is costly with a long backlog.
		// Beyond the budget the limit is the tighter of the two anyway.
		if limited && large != (live > memoryBudget) {
			if large = !large; large {
				debug.SetGCPercent(-1)
			} else {
				debug.SetGCPercent(100)
			}
		}
		if allocated-previous < idleAllocation && (allocated-trimmed > max(worthTrimming, live/4) || shrinking) {
			runtime.GC() // Pooled buffers survive one collection.
			debug.FreeOSMemory()
			// What a collection frees may release more, through cleanups.
			trimmed, shrinking = allocated, metric("/gc/heap/live:bytes")+worthTrimming < live
		}
		previous = allocated
	}
}

// followLiveHeap moves the soft limit after every collection. A fixed one would make the
// collector run without pause once a huge listing outgrows it.
func followLiveHeap(ctx context.Context) {
	if ctx.Err() != nil {
		return
	}
	const runtimeOverhead = 16 << 20
	needed := metric("/gc/heap/live:bytes")*3/2 + metric("/memory/classes/heap/stacks:bytes") + runtimeOverhead
	debug.SetMemoryLimit(int64(max(memoryBudget, needed)))
	runtime.AddCleanup(new([64]byte), followLiveHeap, ctx)
}

func metric(name string) uint64 {
	sample := []metrics.Sample{{Name: name}}
	metrics.Read(sample)
	return sample[0].Value.Uint64()
}
