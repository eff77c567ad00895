package control

import (
	"context"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/davfs/davfs/internal/base/report"
	"github.com/davfs/davfs/internal/mount/quota"
)

// withheld stands for a reason that may name what the guest could not list.
const withheld = "the details are for whoever mounted, in davfs status"

// unnamed stands for such a path, where the news itself is hers.
const unnamed = "(a closed folder)"

// quoted finds the paths in an error's text. A server's own words only ever follow one.
var quoted = regexp.MustCompile(`"(?:[^"\\]|\\.)*"`)

// censor takes from a reply the names that the guest could not list, and the content that she could not read.
func (g *guest) censor(ctx context.Context, req request, r *reply) {
	if g == nil {
		return
	}
	if req.Op == opStatus || req.Op == opSync || req.Op == opBatch {
		// Once this has run out, only what the mount has in memory counts.
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, statusQuotaWait)
		defer cancel()
	}
	sees := func(path string) bool { return g.Sees(ctx, req.Path, path) }
	if req.Op != opBatch { // a batch tells of her own changes only
		g.dropUnseen(ctx, r, sees)
	}
	if !g.Team {
		return
	}
	// What is left is her own, so a folder that has gone was hers to see. But a colleague may have
	// moved her queued file into a closed folder.
	own := g.Guard
	own.Team = false
	seesOwn := func(path string) bool { return own.Sees(ctx, req.Path, path) }
	withholdReasons(r, seesOwn)
	status := &r.Status.Status
	keep(&status.Transfers, func(t report.Transfer) bool { return seesOwn(t.Path) })
	for i, f := range status.Failures {
		if !seesOwn(f.Path) {
			status.Failures[i].Path = unnamed
		}
	}
	status.Conflicts = slices.Clone(status.Conflicts)
	for i, c := range status.Conflicts {
		if !seesOwn(c.Path) {
			status.Conflicts[i].Path, status.Conflicts[i].Copy = unnamed, unnamed
		}
	}
}

func (g *guest) dropUnseen(ctx context.Context, r *reply, sees func(path string) bool) {
	status := &r.Status.Status
	keep(&status.Waiting, func(c report.Change) bool { return sees(c.Path) })
	keep(&status.Transfers, func(t report.Transfer) bool { return sees(t.Path) })
	keep(&status.Conflicts, func(c report.Conflict) bool { return g.answersFor(c) && sees(c.Path) })
	keep(&r.Conflicts, func(c report.OpenConflict) bool { return g.answersFor(c.Conflict) && sees(c.Path) })
	keep(&status.Failures, func(f report.Failure) bool { return g.Member != 0 || sees(f.Path) }) // a member gets only her own
	keep(&r.Readings, func(q quota.Reading) bool { return sees(q.Path) })
	keep(&r.Pins, func(p report.Pin) bool { return sees(p.Path) })
	keep(&r.Changes, func(c report.NameChange) bool { return sees(c.Path) })
	for _, locks := range []*[]report.Lock{&status.Locks, &r.Locks} {
		keep(locks, func(l report.Lock) bool { return sees(l.Path) })
	}
	for _, kept := range []*[]report.Kept{&status.Kept, &r.Kept.Files} {
		keep(kept, func(k report.Kept) bool { return g.UseKept(ctx, k.ID, false) == nil })
	}
}

// answersFor is false for a colleague's conflict, in which "mine" would not be the member's.
func (g *guest) answersFor(c report.Conflict) bool { return g.Member == 0 || c.Member == g.Member }

// withholdReasons is for a mount that several use. There any request can fail for the reason of another's.
func withholdReasons(r *reply, sees func(path string) bool) {
	vet := func(text *string, instead string) {
		if slices.ContainsFunc(quoted.FindAllString(*text, -1), func(literal string) bool {
			path, err := strconv.Unquote(literal)
			return err != nil || !sees(strings.Trim(path, "/"))
		}) {
			*text = instead + "; " + withheld
		}
	}
	status := &r.Status
	status.Warnings = nil
	switch {
	case status.LoginRejected:
		status.ConnectionError = "the server rejects the login; " + withheld
	case status.ConnectionError != "":
		status.ConnectionError = "no usable answer; " + withheld
	}
	status.Failures, status.Kept, r.Kept.Files = slices.Clone(status.Failures), slices.Clone(status.Kept), slices.Clone(r.Kept.Files)
	for i := range status.Failures {
		vet(&status.Failures[i].Reason, "refused")
	}
	for _, kept := range [][]report.Kept{status.Kept, r.Kept.Files} {
		for i := range kept {
			vet(&kept[i].Reason, "refused")
		}
	}
	if r.Err != nil {
		keep(&r.Err.Members, func(m Member) bool { return sees(m.Path) })
		if r.Err.outage {
			r.Err.Message = "the server is away; " + withheld
		}
		vet(&r.Err.Message, r.Err.Errno.Error())
	}
}

// keep filters a copy, since the list may be shared.
func keep[T any](list *[]T, wanted func(T) bool) {
	*list = slices.DeleteFunc(slices.Clone(*list), func(item T) bool { return !wanted(item) })
}
