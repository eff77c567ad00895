package gate

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/davfs/davfs/internal/dav/fault"
	"github.com/davfs/davfs/internal/dav/naming"
	"github.com/davfs/davfs/internal/dav/proof"
	"github.com/davfs/davfs/internal/dav/transport"
)

// The ways to name a destination.
const (
	destinationURL = iota
	destinationPath
	// destinationPlainURL is for a server behind a proxy that ends TLS, which takes https for another's.
	destinationPlainURL
	destinationForms
)

func (gt *Gate) destinationChoice() proof.Choice {
	l := proof.Choice{Name: "Destination", Count: destinationForms, Refusals: proof.FormRefusals(http.StatusBadGateway)}
	if gt.wire.Base.Scheme == "http" {
		l.Count = destinationPlainURL
	}
	return l
}

func (gt *Gate) setDestination(req *transport.Request, to string, unescaped bool, in proof.Forms) {
	if unescaped {
		to = naming.Unescape(to)
	}
	origins := [destinationForms]string{destinationURL: gt.wire.Origin(), destinationPath: "", destinationPlainURL: "http://" + gt.wire.Base.Host}
	req.Header.Set("Overwrite", "T")
	req.Header.Set("Destination", origins[in[gt.destinationChoice().Name]]+to)
}

// A proxy that changes a request's path seldom changes the paths in its headers too. The server
// then reads a destination as another place, which may be in use. So the root that headers are
// made from is our own only while nothing speaks against that, and is otherwise found by trial.

// headerRoots returns the escaped paths that the server may know the root by: ours, the one in its
// listings, and ours without its first folders.
func (gt *Gate) headerRoots() []string {
	caps := gt.server.Profile()
	listed := "/"
	for name := range strings.SplitSeq(caps.HrefRoot, "/") {
		listed = naming.WithSlash(string(naming.AppendEscaped([]byte(listed), name)))
	}
	roots := []string{caps.Root}
	for root := caps.Root; root != "/"; {
		root = root[1+strings.IndexByte(root[1:], '/'):]
		roots = append(roots, root)
	}
	if gt.listsAnotherRoot() {
		roots = slices.Insert(slices.DeleteFunc(roots, func(root string) bool { return root == listed }), 1, listed)
	}
	return roots
}

func (gt *Gate) listsAnotherRoot() bool {
	caps := gt.server.Profile()
	ours, _ := naming.CleanHref(caps.Root, "")
	return !naming.SameFolder(ours, caps.HrefRoot)
}

func (gt *Gate) rootChoice() proof.Choice {
	return proof.Choice{Name: "root in headers", Count: len(gt.headerRoots())}
}

func (gt *Gate) headerRoot(ctx context.Context) string {
	l := gt.rootChoice()
	form, _ := gt.server.Known(l)
	if t := trialOf(ctx); t != nil {
		if tried, has := t.forms[l.Name]; has {
			form = tried
		}
	}
	return gt.headerRoots()[form]
}

func (gt *Gate) knowsHeaderRoot() bool {
	l := gt.rootChoice()
	_, known := gt.server.Known(l)
	return known || l.Count == 1
}

// DestinationWorked tells the gate that a file has been seen to arrive where it was sent.
func (gt *Gate) DestinationWorked() {
	if !gt.knowsHeaderRoot() {
		gt.server.Worked(proof.Forms{gt.rootChoice().Name: 0})
	}
}

// ErrNoTransfer means that a trial has found no safe way to ask for a rename or a copy.
var ErrNoTransfer = fmt.Errorf("%w: a trial has found no safe way to ask for it", fault.ErrUnsupported)

// settleHeaderRoot asks for a trial if there is a sign that the server could misplace the destination.
func (gt *Gate) settleHeaderRoot(ctx context.Context, ch Change) error {
	if gt.knowsHeaderRoot() {
		return nil
	}
	if !gt.listsAnotherRoot() {
		// With all of our root stripped, the server would look for it inside the mount.
		top, _, _ := strings.Cut(naming.Unescape(gt.server.Profile().Root[1:]), "/")
		if there, err := gt.read.LookUp(ctx, top); there == nil && !inconclusive(ctx, err) {
			return nil
		}
	}
	return gt.findHeaderRoot(ctx, ch)
}

// mayBlameHeaderRoot reports whether a refusal is what a misplaced destination would get.
func (gt *Gate) mayBlameHeaderRoot(ch Change, refusal error) bool {
	_, exhausted := errors.AsType[proof.ExhaustedError](refusal)
	return ch.To != "" && !gt.knowsHeaderRoot() && exhausted
}

func (gt *Gate) findHeaderRoot(ctx context.Context, ch Change) error {
	l := gt.rootChoice()
	order := make([]int, l.Count)
	for i := range order {
		order[i] = i
	}
	if gt.listsAnotherRoot() {
		order[0], order[1] = 1, 0
	}
	for _, form := range order {
		err := gt.try(ctx, ch, proof.Forms{l.Name: form})
		if err == nil || inconclusive(ctx, err) && fault.Code(err) != http.StatusBadGateway && fault.Code(err) != http.StatusInternalServerError {
			return err
		}
	}
	return ErrNoTransfer
}
