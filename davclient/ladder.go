package davclient

import (
	"maps"
	"net/http"
	"slices"
)

// maxAttempts bounds the forms in which one request is tried.
const maxAttempts = 24

// ladder is the forms that one part of a request can take, from the best to the plainest.
type ladder struct {
	name  string
	rungs int
	// first is the rung that the server's description of itself suggests.
	first int
	// refusals are the statuses with which servers turn one of the forms down.
	refusals []int
}

// forms is a rung for each ladder, by name.
type forms map[string]int

// formRefusals are the statuses that may mean "not in this form", whatever the part.
func formRefusals(more ...int) []int {
	return append(more, http.StatusBadRequest, http.StatusMethodNotAllowed, http.StatusConflict,
		http.StatusLengthRequired, http.StatusNotImplemented)
}

// known returns the rung that last worked, if one has.
func (c *Client) known(l ladder) (rung int, worked bool) {
	c.ledger.mu.Lock()
	defer c.ledger.mu.Unlock()
	if rung, worked = c.ledger.Rungs[l.name]; worked && rung >= 0 && rung < l.rungs {
		return rung, true
	}
	return l.first, false
}

func (c *Client) usualForms(ladders []ladder) forms {
	usual := forms{}
	for _, l := range ladders {
		usual[l.name], _ = c.known(l)
	}
	return usual
}

// worked remembers forms that the server took. What it had shown under another form of a
// condition, whose ladder has the claim's name, says nothing of this one.
func (c *Client) worked(good forms) {
	c.amend(func(f *findings) (changed bool) {
		for name, rung := range good {
			before, had := f.Rungs[name]
			if had && before != rung {
				maps.DeleteFunc(f.Verdicts, func(of claim, _ Verdict) bool { return of == claim(name) || of == claim(name).escaped() })
			}
			f.Rungs[name], changed = rung, changed || !had || before != rung
		}
		return changed
	})
}

// climb sends a request in its usual form and then, for as long as it is refused for its form, in
// plainer ones, changing as little as possible. It returns the forms that worked. A costly request
// goes straight to the plainest.
//
// otherReason looks at the server after each such refusal. It returns the error to end with if the
// form is not to blame, or if the refused request has changed something.
func (c *Client) climb(ladders []ladder, costly bool, send func(forms) error, otherReason func(refusal error) error) (forms, error) {
	usual := c.usualForms(ladders)
	var suspects []ladder
	var tried []forms
	var first error
	leapt := false // over forms that might have worked
	for next := usual; next != nil && len(tried) < maxAttempts; {
		err := send(next)
		if err == nil {
			if !leapt {
				c.worked(next)
			}
			return next, nil
		}
		code := statusCode(err)
		blamed := slices.DeleteFunc(slices.Clone(ladders), func(l ladder) bool { return !c.mayBeToBlame(l, err, next[l.name]) })
		if len(blamed) == 0 {
			return nil, err
		}
		if err := otherReason(err); err != nil {
			return nil, err
		}
		if first == nil {
			first = err
			if passing(code) && !costly {
				continue // once more as it was, so that bad luck teaches nothing
			}
		}
		for _, l := range blamed {
			if !slices.ContainsFunc(suspects, func(s ladder) bool { return s.name == l.name }) {
				suspects = append(suspects, l)
			}
		}
		tried = append(tried, next)
		nearest := nearestUntried(usual, suspects, tried)
		if next = nearest; costly && code/100 != 2 {
			next = plainest(usual, suspects, tried)
			leapt = !maps.Equal(next, nearest)
		}
	}
	if statusCode(first) == http.StatusConflict {
		first = meaning(first, errRefused) // the look has found that no folder is missing
	}
	return nil, exhaustedError{first}
}

// exhaustedError is the first refusal of a request that changed nothing in any form.
type exhaustedError struct{ error }

func (e exhaustedError) Unwrap() error { return e.error }

// passing reports whether a status can depend on the moment, or on the name, as much as on the form.
func passing(code int) bool {
	return code == http.StatusPreconditionFailed || code == http.StatusLocked
}

// mayBeToBlame spares a form that has worked before, unless it is not the one that was sent, or it
// has had no effect, which the earlier request may not have shown.
func (c *Client) mayBeToBlame(l ladder, refusal error, sent int) bool {
	status := refusalOf(refusal)
	if status == nil || status.kind != nil || !slices.Contains(l.refusals, status.Code) {
		return false
	}
	rung, worked := c.known(l)
	return sent != rung || !worked || passing(status.Code) || status.Code/100 == 2
}

// nearestUntried returns the forms that are the fewest rungs from the usual ones. A ladder's last
// rung is followed by its first, since the usual form may itself be a mistake.
func nearestUntried(usual forms, suspects []ladder, tried []forms) forms {
	var search func(at forms, ladders []ladder, steps int) forms
	search = func(at forms, ladders []ladder, steps int) forms {
		if len(ladders) == 0 {
			if steps > 0 || slices.ContainsFunc(tried, func(f forms) bool { return maps.Equal(f, at) }) {
				return nil
			}
			return at
		}
		l := ladders[0]
		for step := min(steps, l.rungs-1); step >= 0; step-- {
			next := maps.Clone(at)
			next[l.name] = (usual[l.name] + step) % l.rungs
			if found := search(next, ladders[1:], steps-step); found != nil {
				return found
			}
		}
		return nil
	}
	farthest := 0
	for _, l := range suspects {
		farthest += l.rungs - 1
	}
	for steps := 1; steps <= farthest; steps++ {
		if found := search(usual, suspects, steps); found != nil {
			return found
		}
	}
	return nil
}

// plainest returns the last rung of each suspect, unless that has been tried.
func plainest(usual forms, suspects []ladder, tried []forms) forms {
	last := maps.Clone(usual)
	for _, l := range suspects {
		last[l.name] = l.rungs - 1
	}
	if slices.ContainsFunc(tried, func(f forms) bool { return maps.Equal(f, last) }) {
		return nil
	}
	return last
}
