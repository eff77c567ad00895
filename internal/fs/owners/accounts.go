package owners

import (
	"errors"
	"sync"
	"time"

	"github.com/davfs/davfs/internal/base/account"
)

const (
	answerLife = 10 * time.Second
	// maxAnswers bounds what a server can make us ask, since each question may start a process.
	maxAnswers = 10_000
	maxName    = 256
)

// Accounts translates between this machine's names and ids. The first question about one may wait
// for the network. Later ones get the last answer, which is renewed meanwhile.
type Accounts struct {
	uids, gids    answers[string, uint32]
	users, groups answers[uint32, string]
}

// UID returns the id of a user.
func (a *Accounts) UID(name string) (uint32, bool) {
	if len(name) > maxName {
		return 0, false
	}
	return a.uids.get(name, func(name string) (uint32, error) {
		user, err := account.UserNamed(name)
		return user.UID, err
	})
}

// GID returns the id of a group.
func (a *Accounts) GID(name string) (uint32, bool) {
	if len(name) > maxName {
		return 0, false
	}
	return a.gids.get(name, account.GroupNamed)
}

// UserName returns the name of a user.
func (a *Accounts) UserName(uid uint32) (string, bool) { return a.users.get(uid, account.UserName) }

// GroupName returns the name of a group.
func (a *Accounts) GroupName(gid uint32) (string, bool) { return a.groups.get(gid, account.GroupName) }

type answers[K comparable, V any] struct {
	mu    sync.Mutex
	byKey map[K]*answer[V]
}

type answer[V any] struct {
	first chan struct{} // closed once there is one
	value V
	known bool
	// expires is zero while the question is out.
	expires time.Time
}

func (a *answers[K, V]) get(key K, ask func(K) (V, error)) (value V, known bool) {
	found := a.renewed(key, ask)
	if found == nil {
		return value, false
	}
	<-found.first
	a.mu.Lock()
	defer a.mu.Unlock()
	return found.value, found.known
}

// renewed returns the key's answer, and asks for it if it is new or old.
func (a *answers[K, V]) renewed(key K, ask func(K) (V, error)) *answer[V] {
	a.mu.Lock()
	defer a.mu.Unlock()
	found := a.byKey[key]
	switch {
	case found == nil && len(a.byKey) >= maxAnswers:
	case found == nil:
		if found = (&answer[V]{first: make(chan struct{})}); a.byKey == nil {
			a.byKey = map[K]*answer[V]{}
		}
		a.byKey[key] = found
		go func() {
			defer close(found.first)
			a.renew(found, key, ask)
		}()
	case !found.expires.IsZero() && time.Now().After(found.expires):
		found.expires = time.Time{}
		go a.renew(found, key, ask)
	}
	return found
}

func (a *answers[K, V]) renew(old *answer[V], key K, ask func(K) (V, error)) {
	value, err := ask(key)
	a.mu.Lock()
	defer a.mu.Unlock()
	// A name service that is down takes nobody's files away.
	if err == nil || errors.Is(err, account.ErrUnknown) {
		old.value, old.known = value, err == nil
	}
	old.expires = time.Now().Add(answerLife)
}
