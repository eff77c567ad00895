package write

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/dav/fault"
	"github.com/davfs/davfs/internal/dav/gate"
	"github.com/davfs/davfs/internal/dav/naming"
	"github.com/davfs/davfs/internal/dav/proof"
	"github.com/davfs/davfs/internal/dav/remote"
	"github.com/davfs/davfs/internal/dav/transport"
)

// Transfer describes a Move or a Copy.
type Transfer struct {
	From, To string
	// Dir says that From is a folder, which goes with all that is in it.
	Dir bool
	// Source and Target are the conditions on From and To. Unless Target.Absent is set, whatever
	// is at To is replaced.
	Source, Target remote.Condition
}

// DetourError means that this server cannot safely be asked for that Move or Copy. The content has
// to be read and stored instead. It is ErrUnsupported.
type DetourError struct {
	// From is where the source is now. It differs from Transfer.From only if the server moved it to
	// a wrong name, and could misread the old one too.
	From   string
	reason string
	// onSuspicion means that nothing was sent, since the destination might be read as a name in use.
	onSuspicion bool
	// begun means that the server has reported success, and may have done a part.
	begun bool
}

func (e *DetourError) Error() string { return e.reason }

func (e *DetourError) Unwrap() error { return fault.ErrUnsupported }

// Is reports that e is also ErrNoEffect if the server has reported success, and may have done a part.
func (e *DetourError) Is(kind error) bool { return e.begun && kind == fault.ErrNoEffect }

// Move renames a file or a folder. If the server cannot, it returns a *DetourError.
func (w *Writer) Move(ctx context.Context, t Transfer) error {
	aliased, err := w.sameButForCase(ctx, t)
	if err != nil {
		return err
	}
	if aliased {
		return w.moveByThirdName(ctx, t)
	}
	if err = w.moveDirectly(ctx, t); err == nil && !t.Dir {
		w.afterRename(ctx, t)
	}
	// A folder is dear to move member by member. The first step shows how the server reads such a name.
	if detour, ok := errors.AsType[*DetourError](err); ok && detour.onSuspicion && t.Dir && t.Target.Absent {
		return w.moveByThirdName(ctx, t)
	}
	return err
}

func (w *Writer) moveDirectly(ctx context.Context, t Transfer) error {
	if t.Dir {
		return w.moveFolder(ctx, t)
	}
	return w.transfer(ctx, transport.MethodMove, t)
}

// Copy copies a file or a folder on the server. A target whose version is given keeps its id.
// If the server cannot, it returns a *DetourError.
func (w *Writer) Copy(ctx context.Context, t Transfer) error {
	aliased, err := w.sameButForCase(ctx, t)
	if err != nil {
		return err
	}
	if aliased {
		return fmt.Errorf("%q is %q to this server: %w", "/"+t.To, "/"+t.From, fault.ErrPrecondition)
	}
	t.Source.Locks = nil // reading needs none, and some servers check them against the destination
	if w.endangersID(t) {
		return w.copyKeepingID(ctx, t)
	}
	return w.transfer(ctx, transport.MethodCopy, t)
}

// transit is the state of one MOVE or COPY.
type transit struct {
	*Writer
	Transfer
	method string
	// oddities are the behaviours about the destination's name that are not proved yet, and misreadings the
	// free names that the server might take it for.
	oddities    map[proof.Behaviour]naming.Oddity
	misreadings []naming.Misreading
	// raw means that the destination is sent without escapes.
	raw bool
	// misreadFolder is the top folder of a misreading that would need new folders, if it is free.
	misreadFolder string
	// source is what was at From, if the result is to be checked.
	source *remote.Resource
}

func (w *Writer) transfer(ctx context.Context, method string, t Transfer) error {
	if t.From == "" || t.To == "" || davpath.Within(t.To, t.From) || davpath.Within(t.From, t.To) {
		return fmt.Errorf("%s to %q: %w: the one contains the other", fault.Describe(method, t.From), "/"+t.To, fault.ErrDenied)
	}
	if _, err := w.read.Locate(ctx, t.From, t.Dir); err != nil {
		return err
	}
	if _, err := w.read.LocateNew(ctx, t.To, t.Dir); err != nil {
		return err
	}
	x := &transit{Writer: w, Transfer: t, method: method, oddities: map[proof.Behaviour]naming.Oddity{}, raw: w.server.Disproved(proof.DecodesDestination)}
	if err := x.prepare(ctx); err != nil {
		return fault.Unsent(err)
	}
	if t.Dir {
		w.read.Unlisted().Copy(t.From, t.To)
	}
	err := x.send(ctx)
	if errors.Is(err, gate.ErrNoTransfer) {
		return x.detour(err.Error())
	} else if fault.IsUnsent(err) {
		return err
	}
	if err != nil {
		err = x.lookIntoFailure(ctx, err)
	} else if x.source != nil {
		err = x.checkSuccess(ctx)
	}
	if detour, ok := errors.AsType[*DetourError](err); ok && detour.From == t.From && !x.raw && w.server.Disproved(proof.DecodesDestination) {
		return w.transfer(ctx, method, t)
	}
	if err != nil {
		return err
	}
	if method == transport.MethodMove {
		w.versions.Moved(t.From, t.To, t.Dir)
		w.read.Unlisted().ForgetTree(t.From)
	} else {
		w.versions.Moved(t.To, "", false)
	}
	w.read.Unlisted().Note(t.To)
	return nil
}

func (x *transit) String() string {
	return fmt.Sprintf("%s to %q", fault.Describe(x.method, x.From), "/"+x.To)
}

func (x *transit) detour(reason string) *DetourError {
	return &DetourError{From: x.From, reason: x.String() + ": " + reason}
}

// replacing reports whether there may be something at the destination.
func (x *transit) replacing() bool {
	return !x.Target.Absent && (x.Target.Match == nil || !x.Target.Match.Placeholder)
}

// works is the behaviour of doing this kind of transfer.
func (x *transit) works() proof.Behaviour {
	file, overFile, folder := proof.MovesFiles, proof.MovesOverFiles, proof.MovesFolders
	if x.method == transport.MethodCopy {
		file, overFile, folder = proof.CopiesFiles, proof.CopiesOverFiles, proof.CopiesFolders
	}
	switch {
	case x.Dir && x.replacing():
		return folder + " over a folder"
	case x.Dir:
		return folder
	case x.replacing():
		return overFile
	}
	return file
}

// prepare rules out that the request destroys anything under another name.
func (x *transit) prepare(ctx context.Context) error {
	if x.server.Disproved(x.works()) {
		return x.detour("the server cannot do that in one request")
	}
	var oddities []naming.Oddity
	for _, r := range []naming.Route{naming.InDestination, naming.InFolderOfIt} {
		if x.raw {
			r += naming.Unescaped
		}
		for _, h := range x.paths.Unproved(r, x.To) {
			if x.server.Disproved(r.Behaviour(h)) || x.raw && !x.travelsRaw(r, h) {
				return x.detour(fmt.Sprintf("the server misreads %v there", h))
			}
			oddities, x.oddities[r.Behaviour(h)] = append(oddities, h), h
		}
	}
	if len(oddities) > 0 {
		x.misreadings = naming.Misreadings(x.To, oddities)
	}
	if x.server.Proved(proof.DecodesDestination) {
		x.misreadings = slices.DeleteFunc(x.misreadings, func(s naming.Misreading) bool { return s.Oddity == "" })
	}
	for _, misreading := range x.misreadings {
		if misreading.Oddity == "" {
			x.findMisreadFolder(ctx, misreading.Path)
		}
		there, err := x.read.LookUp(ctx, misreading.Path)
		if there != nil {
			detour := x.detour(fmt.Sprintf("the server might take that for %q", "/"+misreading.Path))
			detour.onSuspicion = true
			return detour
		} else if err != nil && !errors.Is(err, fault.ErrDenied) {
			return err
		}
	}
	untested := x.method == transport.MethodMove && !x.Dir && (x.server.Verdict(proof.MoveKeepsVersion) == proof.Unknown ||
		x.Source.Match != nil && x.Source.Match.Meta != "" && x.server.Verdict(proof.MoveKeepsProperties) == proof.Unknown)
	if len(oddities) == 0 && x.server.Proved(x.works()) && !untested && !x.Dir {
		return nil
	}
	source, err := x.read.StatOnce(ctx, x.From)
	x.source = &source
	return err
}

// travelsRaw reports whether a header can carry the oddity without escapes. Servers trim from its
// end whatever is not printable ASCII. A space goes first, since it is known what else it can become.
func (x *transit) travelsRaw(r naming.Route, h naming.Oddity) bool {
	literal := x.server.Proved((naming.InDestination + naming.Unescaped).Behaviour(" ")) || x.server.Proved((naming.InFolderOfIt + naming.Unescaped).Behaviour(" "))
	return h == " " || literal && h != naming.Controls && (r == naming.InFolderOfIt+naming.Unescaped || h != naming.BeyondASCII && h != naming.OddEnding)
}

// findMisreadFolder notes the first folder of a misreading that is not the destination's own, if it is
// free, since some servers make the folders that a destination lacks.
func (x *transit) findMisreadFolder(ctx context.Context, misreading string) {
	top := ""
	for folder := range davpath.Ancestors(misreading) {
		if !davpath.Within(x.To, folder) && (top == "" || len(folder) < len(top)) {
			top = folder
		}
	}
	if top == "" {
		return
	}
	if there, err := x.read.LookUp(ctx, top); there == nil && err == nil {
		x.misreadFolder = top
	}
}

func (x *transit) send(ctx context.Context) error {
	source := gate.Guard{Path: x.From, IfMatch: proof.MoveSourceMatch, Source: true}
	target := gate.Guard{Path: x.To, IfMatch: proof.MoveTargetMatch, IfAbsent: proof.MoveAbsent, Destination: true}
	if x.method == transport.MethodCopy {
		source.IfMatch, target.IfMatch, target.IfAbsent = proof.CopySourceMatch, proof.CopyTargetMatch, proof.CopyAbsent
	}
	guards := gate.GuardsFor(x.Target, target)
	if x.Source.Match != nil && !x.Source.Match.Placeholder {
		guards = append(gate.GuardsFor(x.Source, source), guards...)
	}
	return x.gate.Apply(ctx, gate.Change{
		Method: x.method, Path: x.From, Dir: x.Dir, Locks: x.Source.Locks, To: x.To, ToLocks: x.Target.Locks, Unescaped: x.raw, Guards: guards,
		// With a misread destination, a false condition would be about another file.
		Cheap: len(x.oddities) == 0,
		Fill: func(req *transport.Request, _ proof.Forms) {
			if x.Dir || x.method == transport.MethodCopy {
				req.Patience = treePatience * x.wire.Timeout
			}
			if x.Dir {
				req.Header.Set("Depth", transport.DepthTree)
			}
		},
	})
}
