package pins

import (
	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/fs/vfs"
)

// renamedByAnother spares fetching again what another client has renamed inside a pin. Content is
// stored with its version, so a wrong guess only wastes the room.
func (s *Set) renamedByAnother(m vfs.Move) {
	s.mu.Lock()
	defer s.mu.Unlock()
	inside := false
	for path := range s.byPath {
		if davpath.Within(path, m.From) {
			return // a pin stays on its name
		}
		inside = inside || davpath.Within(m.From, path)
	}
	// After a rename of this mount's own, the content is there already.
	if inside && len(s.Store.Paths(m.To)) == 0 {
		s.Store.Move(m.From, m.To, m.Folder)
	}
}
