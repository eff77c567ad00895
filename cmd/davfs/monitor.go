package main

import (
	"errors"
	"os"
	"strings"

	"github.com/davfs/davfs/internal/cli/display"
	"github.com/davfs/davfs/internal/mount/control"
)

// checkHealth returns all reasons as one line.
func checkHealth(statuses []control.Status, failures []error) error {
	var reasons []string
	for _, status := range statuses {
		if troubles := display.Troubles(status); len(troubles) > 0 {
			reasons = append(reasons, status.Dir+": "+strings.Join(troubles, "; "))
		}
	}
	for _, err := range failures {
		if !closedToUs(err) {
			reasons = append(reasons, err.Error())
		}
	}
	switch {
	case len(reasons) > 0:
		return errors.New(strings.Join(reasons, "; "))
	case len(statuses) == 0:
		return errors.New("you have no davfs mounts")
	}
	return nil
}

// closedToUs is true for another user's mount that was not asked for by name, and is not meant for this user.
func closedToUs(err error) bool {
	unasked, ok := errors.AsType[*control.UnaskedError](err)
	return ok && unasked.Foreign && errors.Is(err, control.ErrRefused)
}

// printMetrics succeeds for a mount whose daemon does not answer, since that is the news to be stored.
func printMetrics(statuses []control.Status, failures []error) error {
	var silent []string
	var failed complaints
	for _, err := range failures {
		switch unasked, ok := errors.AsType[*control.UnaskedError](err); {
		case closedToUs(err):
		case ok && !errors.Is(err, control.ErrRefused):
			silent = append(silent, unasked.Dir)
		default:
			failed.add(err)
		}
	}
	failed.add(display.Metrics(os.Stdout, statuses, silent))
	return failed.outcome()
}
