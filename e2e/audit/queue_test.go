package audit

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/davfs/davfs/internal/test/testenv"
)

// A queue is built offline, through remounts and cuts. Meanwhile another client changes the same names,
// and the server takes to failing one method for good.
func TestEveryQueuedChangeEndsDeliveredAsAConflictOrKept(t *testing.T) {
	for seed := *firstSeed; seed < *firstSeed+seeds(); seed++ {
		onItsOwnClock(t, fmt.Sprint(seed), func(t *testing.T) {
			random, u := rand.New(rand.NewPCG(seed, 2)), newUser(t, true)
			defer u.unmount()
			u.work(random, "wait")
			u.do("sync")
			u.do("offline")
			u.work(random, "wait", "remount")
			u.do("fsync last")
			theirs := u.meddle(random)
			if oneIn(random, 2) {
				u.refusal.Store(&refusal{pick(random, "PUT", "MOVE", "DELETE", "MKCOL"), pick(random, 403, 409, 412, 423, 429, 500, 502, 503, 507)})
				u.say("the server refuses %v", *u.refusal.Load())
			}
			if oneIn(random, 2) {
				u.strikeAt(1+random.IntN(100), nil)
				u.setLink(true)
				time.Sleep(timeout)
				u.reboot(random)
				u.mount()
			}
			u.setLink(true)
			for deadline := time.Now().Add(8 * time.Hour); u.fs.Status().Backlog.Changes > 0; time.Sleep(time.Minute) {
				if time.Now().After(deadline) {
					t.Fatalf("stuck in the queue: %v\n%s", u.fs.Status().Waiting, strings.Join(u.log, "\n"))
				}
			}

			found := u.stored()
			for _, kept := range u.fs.Status().Kept {
				var content strings.Builder
				testenv.Check(t, u.fs.Recovery().Export(kept.ID, &content))
				found[fmt.Sprint("kept ", kept.ID, " ", kept.Path)] = content.String()
			}
			for i, content := range theirs {
				u.acknowledged[fmt.Sprint("their save ", i)] = content
			}
			if lost := u.lost(found); lost != "" {
				t.Errorf("%s\n%s\nacknowledged: %.10q\nfound: %.20q", lost, strings.Join(u.log, "\n"), map[string]string(u.acknowledged), map[string]string(found))
			}
		})
	}
}

// meddle is another client's work. It returns what that has saved.
func (u *user) meddle(random *rand.Rand) (saved []string) {
	before := u.stored()
	for i := range random.IntN(4) {
		path := pick(random, anyFile(random), anyFile(random), "d", "e")
		_ = u.files.RemoveAll(u.ctx, path) // it may not be there
		switch random.IntN(3) {
		case 0:
			u.say("they remove %s", path)
		case 1:
			u.say("they make the folder %s: %v", path, u.files.Mkdir(u.ctx, path, 0o755))
		default:
			// The server's files have the time of the test's clock, which their tags are made of.
			time.Sleep(time.Second)
			if file, err := u.files.OpenFile(u.ctx, path, os.O_WRONLY|os.O_CREATE, 0o644); err == nil {
				u.say("they save %s", path)
				_, err = fmt.Fprint(file, "theirs ", i)
				testenv.Check(u.t, errors.Join(err, file.Close()))
			}
		}
	}
	after := u.stored()
	for path, content := range before {
		if after[path] != content {
			u.heirs[content] = ""
		}
	}
	for _, content := range after {
		if strings.HasPrefix(content, "theirs") {
			saved = append(saved, content)
		}
	}
	return saved
}
