package gate

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"regexp"
	"strings"

	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/dav/fault"
	"github.com/davfs/davfs/internal/dav/proof"
)

// trialPrefix begins the name of each file that a trial makes.
const trialPrefix = "davfs-trial-"

var trialName = regexp.MustCompile(`^ *` + trialPrefix + `([a-z2-7]{12}$|[a-z2-7]{9}-)`)

// IsTrialName reports whether a trial could have made up that name.
func IsTrialName(name string) bool {
	return strings.Contains(name, trialPrefix) && trialName.MatchString(name)
}

// Trial is a change that is made to files of our own, beside the user's and with names like theirs.
// Only those files may get a request in a form that has yet to show what it destroys.
type Trial struct {
	gate *Gate
	mark string
	// forms are those that have worked in this trial.
	forms proof.Forms
}

type trialKey struct{}

func trialOf(ctx context.Context) *Trial {
	t, _ := ctx.Value(trialKey{}).(*Trial)
	return t
}

// Like returns a free path of the trial's, with all that is odd about that one. role tells its files apart.
func (t *Trial) Like(path, role string) string {
	const longestKept = 100
	folder, name := davpath.Split(path)
	indent := name[:len(name)-len(strings.TrimLeft(name, " "))]
	if len(name) > longestKept {
		name = strings.ToValidUTF8(name[len(name)-longestKept:], "")
	}
	return davpath.Join(folder, indent+t.mark+role+"-"+name)
}

// Owns reports whether the trial has made up that path.
func (t *Trial) Owns(path string) bool { return strings.Contains(path, t.mark) }

func (t *Trial) apply(ctx context.Context, ch Change) error {
	if !t.Owns(ch.Path) || !t.Owns(ch.written()) {
		return fmt.Errorf("%s: a trial may change only its own files", fault.Describe(ch.Method, ch.Path))
	}
	ch = t.gate.withChoices(ch)
	from := t.gate.server.UsualForms(ch.Choices)
	maps.Copy(from, t.forms)
	good, _, err := t.gate.findForms(ctx, ch, from, func(proof.Choice, int) bool { return true })
	maps.Copy(t.forms, good)
	return err
}

// try makes a change like ch in a trial that begins with those forms, and keeps the forms that worked.
func (gt *Gate) try(ctx context.Context, ch Change, with proof.Forms) error {
	t := &Trial{gate: gt, mark: trialPrefix + strings.ToLower(rand.Text()[:8]), forms: proof.Forms{}}
	maps.Copy(t.forms, with)
	err := gt.hooks.Try(context.WithValue(ctx, trialKey{}, t), t, ch)
	gt.wire.Log.Debug("tried a change on files of our own", "like", fault.Describe(ch.Method, ch.Path), "forms", t.forms, "error", err)
	if err == nil {
		gt.server.Worked(t.forms)
	}
	return err
}

// learnFromTrial finds out whether the change that was refused needs forms that it was not allowed
// to try. It reports whether the server now gets other forms than it did.
func (gt *Gate) learnFromTrial(ctx context.Context, ch Change, refusal error) (learnt bool, err error) {
	usual := func() proof.Forms {
		return gt.server.UsualForms(append(gt.withChoices(ch).Choices, gt.rootChoice()))
	}
	if _, tokensWork := gt.server.Known(gt.tokenChoice(ch.Method)); refusal == nil || tokensWork && fault.Code(refusal) == http.StatusLocked {
		return false, nil
	}
	before := usual()
	if exhausted, ok := errors.AsType[proof.ExhaustedError](refusal); gt.mayBlameHeaderRoot(ch, refusal) {
		err = gt.findHeaderRoot(ctx, ch)
	} else if ok && exhausted.Barred {
		err = gt.try(ctx, ch, nil)
	}
	if inconclusive(ctx, err) {
		return false, err
	}
	return !maps.Equal(before, usual()), nil
}

// inconclusive reports whether a trial has failed for a reason that says nothing about the change.
func inconclusive(ctx context.Context, err error) bool {
	return err != nil && (fault.IsTransient(err) || errors.Is(err, fault.ErrUnreachable) || ctx.Err() != nil)
}
