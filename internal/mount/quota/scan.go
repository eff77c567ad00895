package quota

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/davpath"
)

// scanWidth leaves most connections to the programs that use the mount.
const scanWidth = 6

// folder is a step of the scan: the path, and the space left there.
type folder struct {
	path      string
	available int64
}

// Below finds the folders under top that have a quota of their own. WebDAV does not mark them, so
// they are told by having other space left than their parent. Folders that cannot be read are
// named in the error, beside the readings of the rest.
func (m Meter) Below(ctx context.Context, top Reading) ([]Reading, error) {
	s := scan{Meter: m}
	level := []folder{{top.Path, -1}}
	if top.Available.Known {
		level[0].available = top.Available.Value
	}
	for len(level) > 0 && ctx.Err() == nil {
		var lists, readings errgroup.Group
		lists.SetLimit(scanWidth / 2)
		readings.SetLimit(scanWidth / 2)
		for _, parent := range level {
			lists.Go(func() error {
				names, err := m.Folders(ctx, parent.path)
				s.note(parent.path, err)
				for _, name := range names {
					readings.Go(func() error {
						child := davpath.Join(parent.path, name)
						s.note(child, s.visit(ctx, parent, child))
						return nil
					})
				}
				return nil
			})
		}
		_, _ = lists.Wait(), readings.Wait()
		level, s.next = s.next, nil
	}
	slices.SortFunc(s.found, func(a, b Reading) int { return strings.Compare(a.Path, b.Path) })
	return s.found, errors.Join(append(s.failures, ctx.Err())...)
}

type scan struct {
	Meter
	mu       sync.Mutex // guards the rest
	next     []folder
	found    []Reading
	failures []error
}

func (s *scan) visit(ctx context.Context, parent folder, child string) error {
	q, err := s.readWebDAV(ctx, child)
	if err != nil {
		return err
	}
	own := q.Available >= 0 && q.Available != parent.available
	if own {
		// Someone may be writing. A shared figure then lies between the parent's before and after.
		after, err := s.readWebDAV(ctx, parent.path)
		if err != nil {
			return err
		}
		own = q.Available < min(parent.available, after.Available) || q.Available > max(parent.available, after.Available)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.next = append(s.next, folder{child, q.Available})
	if own {
		s.found = append(s.found, readingOf(child, q))
	}
	return nil
}

func (s *scan) note(folder string, err error) {
	if err == nil || errors.Is(err, davclient.ErrNotFound) {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.failures = append(s.failures, fmt.Errorf("folder %q: %w", folder, err))
}
