package proof

import (
	"maps"
	"net/http"
	"slices"

	"github.com/davfs/davfs/internal/dav/fault"
)

// maxAttempts bounds the forms in which one request is tried.
const maxAttempts = 24

// Choice is the forms that one part of a request can take, from the best to the plainest.
type Choice struct {
	Name  string
	Count int
	// First is the form that the server's description of itself suggests.
	First int
	// Spellings, if not 0, is how many of the forms say the same thing. Those after them could
	// destroy more, so a refusal of the user's own change never leads to one.
	Spellings int
	// OfSize means that only a large request has this part, so no small one can try it out.
	OfSize bool
	// Refusals are the statuses with which servers turn one of the forms down.
	Refusals []int
}

// Forms is a form for each choice, by name.
type Forms map[string]int

// FormRefusals are the statuses that may mean "not in this form", whatever the part.
func FormRefusals(more ...int) []int {
	return append(more, http.StatusBadRequest, http.StatusMethodNotAllowed, http.StatusConflict,
		http.StatusLengthRequired, http.StatusNotImplemented)
}

// Known returns the form that last worked, if one has.
func (s *Server) Known(l Choice) (form int, worked bool) {
	s.known.mu.Lock()
	defer s.known.mu.Unlock()
	if form, worked = s.known.Forms[l.Name]; worked && form >= 0 && form < l.Count {
		return form, true
	}
	return l.First, false
}

// UsualForms returns the form to begin with for each choice.
func (s *Server) UsualForms(choices []Choice) Forms {
	usual := Forms{}
	for _, l := range choices {
		usual[l.Name], _ = s.Known(l)
	}
	return usual
}

// Worked remembers forms that the server took. What it had shown under another form of a
// condition, whose choice has the behaviour's name, says nothing of this one.
func (s *Server) Worked(good Forms) {
	s.amend(func(f *findings) (changed bool) {
		for name, form := range good {
			before, had := f.Forms[name]
			if had && before != form {
				maps.DeleteFunc(f.Verdicts, func(of Behaviour, _ Verdict) bool { return of == Behaviour(name) || of == Behaviour(name).Escaped() })
			}
			f.Forms[name], changed = form, changed || !had || before != form
		}
		return changed
	})
}

// Search is one request's search for a form that the server takes.
type Search struct {
	Choices []Choice
	// From is the forms to begin with.
	From Forms
	// Allowed reports whether the request may leave From for that form.
	Allowed func(l Choice, form int) bool
	// Costly means that the same forms are not sent twice.
	Costly bool
	Send   func(Forms) error
	// OtherReason looks at the server after a refusal. It returns the error to end with if the form
	// is not to blame, or if the refused request has changed something.
	OtherReason func(refusal error) error
}

// FindForms sends a request and then, for as long as it is refused for its form, sends it in other
// forms, changing as little as possible. It returns the forms that worked.
func (s *Server) FindForms(c Search) (Forms, error) {
	var suspects []Choice
	var tried []Forms
	var first error
	for next := c.From; next != nil && len(tried) < maxAttempts; {
		err := c.Send(next)
		if err == nil {
			return next, nil
		}
		blamed := slices.DeleteFunc(slices.Clone(c.Choices), func(l Choice) bool { return !s.mayBeToBlame(l, err, next[l.Name]) })
		if len(blamed) == 0 {
			return nil, err
		}
		if err := c.OtherReason(err); err != nil {
			return nil, err
		}
		if first == nil {
			first = err
			if DependsOnState(fault.Code(err)) && !c.Costly {
				continue // once more as it was, so that bad luck teaches nothing
			}
		}
		for _, l := range blamed {
			if !slices.ContainsFunc(suspects, func(s Choice) bool { return s.Name == l.Name }) {
				suspects = append(suspects, l)
			}
		}
		tried = append(tried, next)
		next = c.nearestUntried(suspects, tried)
	}
	if fault.Code(first) == http.StatusConflict {
		first = fault.Mean(first, fault.ErrRefused) // the look has found that no folder is missing
	}
	return nil, ExhaustedError{first, slices.ContainsFunc(suspects, c.barsAny)}
}

func (c Search) barsAny(l Choice) bool {
	for form := range l.Count {
		if form != c.From[l.Name] && !c.Allowed(l, form) {
			return true
		}
	}
	return false
}

// ExhaustedError is the first refusal of a request that changed nothing in any form that was allowed.
type ExhaustedError struct {
	error
	// Barred means that a form which was not allowed might have worked.
	Barred bool
}

func (e ExhaustedError) Unwrap() error { return e.error }

// DependsOnState reports whether a status can depend on the moment, or on the name, as much as on the form.
func DependsOnState(code int) bool {
	return code == http.StatusPreconditionFailed || code == http.StatusLocked
}

// mayBeToBlame spares a form that has worked before, unless it is not the one that was sent, or it
// has had no effect, which the earlier request may not have shown.
func (s *Server) mayBeToBlame(l Choice, refusal error, sent int) bool {
	status := fault.Refusal(refusal)
	if status == nil || fault.Explained(status) || !slices.Contains(l.Refusals, status.Code) {
		return false
	}
	form, worked := s.Known(l)
	return sent != form || !worked || DependsOnState(status.Code) || status.Code/100 == 2
}

// nearestUntried returns the forms that are the fewest steps from the usual ones. A choice's last
// form is followed by its first, since the usual form may itself be a mistake.
func (c Search) nearestUntried(suspects []Choice, tried []Forms) Forms {
	usual := c.From
	var search func(at Forms, choices []Choice, steps int) Forms
	search = func(at Forms, choices []Choice, steps int) Forms {
		if len(choices) == 0 {
			if steps > 0 || slices.ContainsFunc(tried, func(f Forms) bool { return maps.Equal(f, at) }) {
				return nil
			}
			return at
		}
		l := choices[0]
		for step := min(steps, l.Count-1); step >= 0; step-- {
			next := maps.Clone(at)
			next[l.Name] = (usual[l.Name] + step) % l.Count
			if step > 0 && !c.Allowed(l, next[l.Name]) {
				continue
			}
			if found := search(next, choices[1:], steps-step); found != nil {
				return found
			}
		}
		return nil
	}
	farthest := 0
	for _, l := range suspects {
		farthest += l.Count - 1
	}
	for steps := 1; steps <= farthest; steps++ {
		if found := search(usual, suspects, steps); found != nil {
			return found
		}
	}
	return nil
}
