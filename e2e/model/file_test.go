package model_test

import (
	"os"
	"testing"

	"pgregory.net/rapid"
)

// TestOneFile does random reads, writes, truncates and mapped accesses through several descriptors of one file.
func TestOneFile(t *testing.T) {
	inBothModes(t, func(t *testing.T, w *world) {
		rapid.Check(t, func(t *rapid.T) {
			r := w.begin(t, writeFile("f", int(position(t))))
			defer r.end()
			r.apply(t, open(0, "f", "rw"))
			actions := map[string]func(*rapid.T){}
			for name, draw := range fileSteps(r.model) {
				actions[name] = func(t *rapid.T) { r.apply(t, draw(t)) }
			}
			t.Repeat(actions)
			// Filesystems differ in when a mapped write or fallocate moves the time, so the run ends by setting it.
			for slot := range slots {
				r.apply(t, munmap(slot))
				r.apply(t, fsync(slot))
			}
			r.apply(t, utimes("f", 1e18))
			r.finish(t)
		})
	})
}

// position is at or beside a boundary of pages, kernel requests or download ranges.
func position(t *rapid.T) int64 {
	unit := oneOf[int64](t, 4<<10, 128<<10, 1<<20)
	return max(0, unit*rapid.Int64Range(0, 4).Draw(t, "units")+oneOf[int64](t, 0, -1, 1, 1000))
}

func fileSteps(model *side) map[string]func(*rapid.T) step {
	slot := func(t *rapid.T) int { return usedSlot(t, func(slot int) bool { return model.files[slot] != nil }) }
	mapped := func(t *rapid.T) int { return usedSlot(t, func(slot int) bool { return model.maps[slot] != nil }) }
	size := func(t *rapid.T) int { return oneOf(t, 1, 100, 4096, 5000, 140_000, 1_100_000) }
	// Mapped bytes past the end of the file are undefined, so accesses stay within both.
	access := func(build func(slot, offset, size int) step) func(*rapid.T) step {
		return func(t *rapid.T) step {
			slot := mapped(t)
			info, err := os.Stat(model.path("f"))
			if err != nil {
				t.Fatal(err)
			}
			end := min(len(model.maps[slot]), int(info.Size()))
			if end == 0 {
				t.Skip("the file is empty")
			}
			offset := int(position(t)) % end
			return build(slot, offset, min(size(t), end-offset))
		}
	}
	return map[string]func(*rapid.T) step{
		"open":      func(t *rapid.T) step { return open(anySlot(t), "f", oneOf(t, "rw", "rw", "r", "w", "rwa", "rwt")) },
		"close":     func(t *rapid.T) step { return closeFile(slot(t)) },
		"pread":     func(t *rapid.T) step { return pread(slot(t), position(t), size(t)) },
		"pwrite":    func(t *rapid.T) step { return pwrite(slot(t), position(t), size(t)) },
		"overwrite": func(t *rapid.T) step { return pwrite(slot(t), position(t), oneOf(t, 1, 5000)) },
		"ftruncate": func(t *rapid.T) step { return ftruncate(slot(t), position(t)) },
		"truncate":  func(t *rapid.T) step { return truncate("f", position(t)) },
		"fallocate": func(t *rapid.T) step { return fallocate(slot(t), position(t), int64(size(t))) },
		"fsync":     func(t *rapid.T) step { return fsync(slot(t)) },
		"fstat":     func(t *rapid.T) step { return fstat(slot(t)) },
		"dropPages": func(t *rapid.T) step { return dropPages(slot(t)) },
		"readFile":  func(*rapid.T) step { return readFile("f") },
		"mmap":      func(t *rapid.T) step { return mmap(slot(t)) },
		"munmap":    func(t *rapid.T) step { return munmap(mapped(t)) },
		"msync":     func(t *rapid.T) step { return msync(mapped(t)) },
		"mapRead":   access(mapRead),
		"mapWrite":  access(mapWrite),
	}
}
