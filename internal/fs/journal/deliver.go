package journal

import (
	"context"
	"errors"
	"sync/atomic"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/locks"
)

// maxRounds bounds the tries that end in "look and try again" rather than in a result.
const maxRounds = 6

// learned is what deliveries have found out about the server.
type learned struct {
	// moveKeepsVersion is set once a rename has been seen to leave the version alone.
	moveKeepsVersion atomic.Bool
	// putTagsMislead is set once the ETag in a PUT's reply has been seen not to be the file's.
	putTagsMislead atomic.Bool
}

// delivery makes the requests of one run.
type delivery struct {
	*run
	result Result
	// inDoubt means that one of our requests may have been applied, in whole or part, without our hearing.
	inDoubt bool
	// mustLook means that what the entry was based on cannot be taken for granted.
	mustLook bool
	// looked and sending say how far the present try has got.
	looked, sending bool
	// refusals counts failed preconditions.
	refusals int
}

func (d *delivery) deliver(ctx context.Context) Result {
	if d.asked.Interim != nil {
		ctx = davclient.WithInterim(ctx, d.asked.Interim)
	}
	d.inDoubt = d.e.attempted
	switch d.e.op {
	case Put:
		d.result.Err = d.put(ctx)
	case Props:
		d.result.Err = d.props(ctx)
	case Mkdir:
		d.result.Err = d.mkdir(ctx)
	case Remove:
		d.result.Err = d.remove(ctx)
	case Move:
		d.result.Err = d.move(ctx)
	case Copy:
		d.result.Err = d.copy(ctx)
	}
	d.result.Err = d.weigh(ctx, d.result.Err)
	return d.result
}

// persist repeats a step through outages and passing locks, and after failed preconditions, which
// the step must explain by looking.
func (d *delivery) persist(ctx context.Context, step func() error) error {
	var err error
	for range maxRounds {
		err = d.client.Retry(ctx, func() error {
			return locks.Patiently(ctx, func() error {
				d.looked, d.sending = false, false
				err := step()
				if d.inDoubt = d.inDoubt || d.sending && davclient.MayHaveActed(err); d.sending && !d.inDoubt && davclient.IsTransient(err) {
					d.update(func() { d.e.attempted = false })
				}
				d.mustLook = d.mustLook || err != nil
				return err
			})
		})
		if PartlyDone(err) {
			break
		}
		if errors.Is(err, davclient.ErrPrecondition) {
			d.refusals++
		} else if !errors.Is(err, locks.ErrRetaken) {
			break
		}
	}
	return d.weigh(ctx, err)
}

// persistLocked is persist for a step that changes the entry's path.
func (d *delivery) persistLocked(ctx context.Context, step func(held []davclient.Lock) error) error {
	return d.persist(ctx, func() error { return d.locks.Use(ctx, d.e.path, step) })
}

// needsLook reports whether to check the server's state before a change, rather than leave it to a precondition.
func (d *delivery) needsLook() bool {
	return d.inDoubt || d.mustLook || !d.client.Capabilities().Preconditions
}

// condition is the precondition for replacing version, which is nil for nothing.
func (d *delivery) condition(version *davclient.Resource, held []davclient.Lock) davclient.Condition {
	cond := davclient.Condition{Locks: held}
	switch {
	case version == nil:
		cond.Absent = true
	// Some servers refuse every version. After looks that found no change, the last look has to do.
	case !version.Dir && (d.refusals < 3 || !d.looked):
		cond.Match = version
	}
	return cond
}

// begin records that a request is about to be sent.
func (d *delivery) begin() {
	if d.sending = true; !d.e.attempted {
		d.update(func() { d.e.attempted = true })
	}
}

// look returns what is at path, or nil.
func (d *delivery) look(ctx context.Context, path string) (*davclient.Resource, error) {
	d.looked = true
	res, err := d.client.Stat(ctx, path)
	if errors.Is(err, davclient.ErrNotFound) {
		return nil, nil //nolint:nilnil // absence is an answer
	}
	if err != nil {
		return nil, err
	}
	return &res, nil
}

func same(a, b *davclient.Resource) bool {
	if a == nil || b == nil {
		return a == b
	}
	return a.Dir == b.Dir && (a.Dir || a.Version() == b.Version() && a.Size == b.Size)
}

// holds reports whether current is what the reference expects. A lock's empty file may be made
// anew when the lock is, and there is nothing in it to lose.
func (ref Ref) holds(current *davclient.Resource) bool {
	empty := current == nil || !current.Dir && current.Size == 0
	return same(ref.Version, current) || ref.Placeholder && empty || ref.Version == nil && current.Placeholder
}
