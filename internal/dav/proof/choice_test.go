package proof

import (
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/davfs/davfs/internal/dav/fault"
)

func TestChoiceChangesAsLittleAsItCanAndRemembers(t *testing.T) {
	c := New("/", "", slog.New(slog.DiscardHandler))
	choices := []Choice{
		{Name: "a", Count: 3, Refusals: []int{http.StatusBadRequest}},
		{Name: "b", Count: 2, Refusals: []int{http.StatusBadRequest, http.StatusPreconditionFailed}},
		{Name: "c", Count: 2, Refusals: []int{http.StatusBadGateway}},
	}
	findForms := func(status int, accepted string, otherReason error) (string, error) {
		var sent []string
		good, err := c.FindForms(Search{
			Choices: choices, From: c.UsualForms(choices), Allowed: func(Choice, int) bool { return true },
			Send: func(in Forms) error {
				if sent = append(sent, fmt.Sprintf("%d%d%d", in["a"], in["b"], in["c"])); sent[len(sent)-1] == accepted {
					return nil
				}
				return &fault.StatusError{Code: status}
			},
			OtherReason: func(error) error { return otherReason },
		})
		c.Worked(good)
		return strings.Join(sent, " "), err
	}
	for _, step := range []struct {
		what           string
		status         int
		accepted, want string
		otherReason    error
		fails          bool
	}{
		{"another reason ends it", 400, "", "000", fault.ErrNotFound, true},
		{"no form works", 400, "", "000 100 010 200 110 210", nil, true},
		{"two parts need another form", 400, "110", "000 100 010 200 110", nil, false},
		{"that is remembered", 400, "110", "110", nil, false},
		{"what has worked is not blamed", 400, "", "110", nil, true},
		{"unless the refusal may depend on the name", 412, "100", "110 110 100", nil, false},
	} {
		sent, err := findForms(step.status, step.accepted, step.otherReason)
		if sent != step.want || (err != nil) != step.fails || step.otherReason != nil && !errors.Is(err, step.otherReason) {
			t.Fatalf("%s: sent %s with error %v, want %s", step.what, sent, err, step.want)
		}
	}
}

func TestFormThatIsNotAllowedIsNeverSent(t *testing.T) {
	c := New("/", "", slog.New(slog.DiscardHandler))
	choices := []Choice{{Name: "a", Count: 4, Spellings: 2, Refusals: []int{http.StatusConflict}}}
	var sent []int
	_, err := c.FindForms(Search{
		Choices: choices, From: c.UsualForms(choices), Allowed: func(l Choice, form int) bool { return form < l.Spellings },
		Send: func(in Forms) error {
			sent = append(sent, in["a"])
			return &fault.StatusError{Code: http.StatusConflict}
		},
		OtherReason: func(error) error { return nil },
	})
	exhausted, _ := errors.AsType[ExhaustedError](err)
	if !slices.Equal(sent, []int{0, 1}) || !exhausted.Barred || errors.Is(err, fault.ErrNotFound) {
		t.Fatalf("sent %v with error %v", sent, err)
	}
}
