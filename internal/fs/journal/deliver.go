package journal

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"sync/atomic"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/version"
	"github.com/davfs/davfs/internal/dav/fault"
	"github.com/davfs/davfs/internal/dav/remote"
	"github.com/davfs/davfs/internal/dav/verify"
	"github.com/davfs/davfs/locks"
)

// maxRounds bounds the tries that end in "look and try again" rather than in a result.
const maxRounds = 6

// stillAtWork is how long a 423 is put down to a request of ours that has outlasted its reply.
const stillAtWork = 15 * time.Second

// learned is what deliveries have found out about the server.
type learned struct {
	checker *verify.Checker
	// altersSaves is set once the server itself has been seen to change what it stores.
	altersSaves atomic.Bool
	// setsFileProperties is set once the server has taken a file's, by when the client knows what that does to its tag.
	setsFileProperties atomic.Bool
	// ignoresTimes is set once it has accepted a file's time as a property, and kept its own.
	ignoresTimes atomic.Bool
	// locksBarEmptySaves is set once it has refused an empty save under our lock, and taken it without.
	locksBarEmptySaves atomic.Bool
	steps              saveSteps
}

// delivery makes the requests of one run.
type delivery struct {
	*run
	result Result
	// inDoubt means that one of our requests may have been applied, in whole or part, without our hearing.
	inDoubt bool
	// timedOut is when a request was last left without the server's own answer.
	timedOut time.Time
	// mustLook means that what the entry was based on cannot be taken for granted.
	mustLook bool
	// rewritten means that the target's content has changed under the same version.
	rewritten bool
	// sending means that the present try has got as far as its request.
	sending bool
	// resumed means that an earlier run has done part of a rename by content.
	resumed bool
	// step means that it is a part of another delivery, and has no entry of its own.
	step bool
}

// newStep returns a delivery for one part of a change that the server cannot make in one request.
func (d *delivery) newStep(t task) *delivery {
	r := *d.run
	r.e, r.asked = &t, &Change{Awaited: true}
	return &delivery{run: &r, step: true}
}

func (d *delivery) update(change func()) {
	if d.step {
		change()
	} else {
		d.run.update(change)
	}
}

func (d *delivery) deliver(ctx context.Context) Result {
	if d.asked.Interim != nil {
		ctx = davclient.WithInterim(ctx, d.asked.Interim)
	}
	d.inDoubt = d.e.attempted
	if d.e.isMender() {
		return Result{Err: d.mendBackup(ctx)}
	}
	var document *davclient.Resource
	if d.e.aside.path != "" {
		if document, d.result.Err = d.reclaimName(ctx); d.result.Err != nil {
			return d.result
		}
	}
	if document != nil && d.asked.Reserves {
		return Result{Resource: document, Reclaimed: true}
	}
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
	default:
		d.result.Err = fmt.Errorf("no delivery is known for a change of kind %q", d.e.op)
	}
	if failed := d.result.Err != nil; !failed && d.e.op != Props && d.client.Capabilities().MoveDropsID {
		d.steps.delivered(d.e, d.result.Resource)
	} else if failed && d.e.op != Move && d.result.Resource == nil && d.e.conflictOf == "" {
		d.result.Resource = document // which a further try is to replace
	}
	return d.result
}

// persist repeats a step through outages and passing locks, and after failed preconditions, which
// the step must explain by looking.
func (d *delivery) persist(ctx context.Context, step func() error) error {
	var err error
	for range maxRounds {
		err = d.client.Retry(ctx, func() error {
			err := locks.Patiently(ctx, func() error { return d.try(step) })
			if errors.Is(err, davclient.ErrLocked) && time.Since(d.timedOut) < stillAtWork {
				return &fault.BrokenError{Cause: err}
			}
			return err
		})
		again := errors.Is(err, davclient.ErrPrecondition) || errors.Is(err, locks.ErrRetaken)
		if !again || PartlyDone(err) {
			break
		}
	}
	return err
}

// try runs a step once, and notes what its failure leaves open.
func (d *delivery) try(step func() error) error {
	d.sending = false
	err := step()
	d.inDoubt = d.inDoubt || d.sending && davclient.MayHaveActed(err)
	d.mustLook = d.mustLook || err != nil
	if d.sending && davclient.MayHaveActed(err) && slices.Contains([]int{0, http.StatusBadGateway, http.StatusGatewayTimeout}, fault.Code(err)) {
		d.timedOut = time.Now()
	}
	d.rewritten = d.rewritten || d.sending && errors.Is(err, davclient.ErrPrecondition) && errors.Is(err, davclient.ErrChanged)
	if d.sending && !d.inDoubt && davclient.IsTransient(err) {
		d.update(func() { d.e.attempted = false })
	}
	return err
}

// persistLocked is persist for a step that changes the entry's path.
func (d *delivery) persistLocked(ctx context.Context, step func(held []davclient.Lock) error) error {
	return d.persist(ctx, func() error { return d.locks.Use(ctx, d.e.path, step) })
}

// locksItself reports whether one of the locks is on path, and not on a folder above it.
func locksItself(held []davclient.Lock, path string) bool {
	return slices.ContainsFunc(held, func(l davclient.Lock) bool { return l.Path == path })
}

// needsLook reports whether an earlier try has left something to be explained. A first try leaves
// its conditions to the client.
func (d *delivery) needsLook() bool { return d.inDoubt || d.mustLook }

// condition is the precondition for replacing version, which is nil for nothing.
func (d *delivery) condition(version *davclient.Resource, held []davclient.Lock) davclient.Condition {
	// The entry's own copy knows which content it was based on, and a new look does not.
	if compare(version, d.e.target.Version).Alike() && !d.rewritten {
		version = d.e.target.Version
	}
	return davclient.Condition{Match: version, Absent: version == nil, Empty: version != nil && version.Dir, Locks: held}
}

// send makes a request that changes something, once it is on record that it may have been made.
func (d *delivery) send(request func() error) error {
	if !d.e.attempted {
		d.update(func() { d.e.attempted = true })
	}
	if err := d.flushBeforeSending(); err != nil {
		d.update(func() { d.e.attempted = d.inDoubt })
		return err
	}
	d.sending = true
	return request()
}

// look returns what is at path, or nil.
func (d *delivery) look(ctx context.Context, path string) (*davclient.Resource, error) {
	res, err := d.client.Stat(ctx, path)
	if errors.Is(err, davclient.ErrNotFound) {
		return nil, nil //nolint:nilnil // absence is an answer
	}
	if err != nil {
		return nil, err
	}
	return &res, nil
}

// compare is remote.Compare for names that may be free.
func compare(a, b *davclient.Resource) version.Likeness {
	switch {
	case a != nil && b != nil:
		return remote.Compare(*a, *b)
	case a == b:
		return version.Same
	}
	return version.Different
}

// expects reports whether current is what the entry was based on. A lock's empty file may be made
// anew when the lock is, and there is nothing in it to lose.
func (d *delivery) expects(current *davclient.Resource) bool {
	ref := d.e.target
	empty := current == nil || !current.Dir && current.Size == 0
	// What is removed or replaced whole was not built on the length that it was listed with.
	whole := d.e.op != Put || d.e.replaces
	likeness := compare(ref.Version, current)
	unchanged := likeness.Alike() || whole && likeness == version.Relisted
	return unchanged && !d.rewritten || ref.Placeholder && empty || ref.Version == nil && current.Placeholder
}
