package vfs

import (
	"time"

	"github.com/davfs/davfs/internal/fs/habit"
)

const smallSavesHint = "many small saves have waited for the server one by one; try `davfs batch DIR -- COMMAND`, or -o writeback"

// habits is what has been noticed of the programs that wait for their saves.
type habits struct {
	smallSaves habit.SmallSaves
}

// noteSave is told of a close that has waited since start, and has saved the file.
func (h *Handle) noteSave(start time.Time) {
	fs, now := h.fs, time.Now()
	hintIsDue := get(fs, func() bool {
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
