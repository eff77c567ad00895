package vfs

import (
	"syscall"
	"time"

	"github.com/davfs/davfs/internal/fs/habit"
	"github.com/davfs/davfs/internal/fs/meta"
)

const smallSavesHint = "many small saves have waited for the server one by one; try `davfs batch DIR -- COMMAND`, or -o writeback"

// habits is what has been noticed of the programs that wait for their saves.
type habits struct {
	temporaries habit.Temporaries
	smallSaves  habit.SmallSaves
}

// makesTemporary reports whether a create is one that mkstemp makes.
func makesTemporary(flags, mode uint32) bool {
	return flags&syscall.O_EXCL != 0 && mode&meta.ModeMask == 0o600
}

// noteSave is told of a close that has waited since start, and has saved the file.
func (h *Handle) noteSave(process uint32, start time.Time) {
	fs, now := h.fs, time.Now()
	hintIsDue := get(fs, func() bool {
		if h.temporary && process != 0 {
			fs.habits.temporaries.Saved(process, h.node.id, now)
		}
		return fs.habits.smallSaves.Saved(h.node.size(), start, now)
	})
	if hintIsDue {
		fs.logger.Info(smallSavesHint)
	}
}

func (fs *FS) hint() string {
	if get(fs, fs.habits.smallSaves.Noticed) {
		return smallSavesHint
	}
	return ""
}
