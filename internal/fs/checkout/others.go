package checkout

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/davfs/davfs/davclient"
	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/base/report"
)

func (s *Set) breakLocks(ctx context.Context, path string, others []davclient.Lock) error {
	for _, lock := range others {
		if lock.Token == "" {
			return fmt.Errorf("the server does not reveal the lock's token, so it cannot be broken: %w", davclient.ErrDenied)
		}
		if err := s.Client.Retry(ctx, func() error { return s.Client.Unlock(ctx, lock) }); err != nil {
			return err
		}
	}
	left, err := s.Client.Locks(ctx, path)
	if slices.ContainsFunc(left, func(lock davclient.Lock) bool {
		return slices.ContainsFunc(others, func(old davclient.Lock) bool { return old.Token == lock.Token })
	}) {
		return fmt.Errorf("the server did not let the lock be broken: %w", davclient.ErrDenied)
	}
	return err
}

// List returns the locks on a path and its direct members, and this mount's anywhere below it.
func (s *Set) List(ctx context.Context, path string) ([]report.Lock, error) {
	n, err := s.Names.Walk(ctx, path)
	if err != nil {
		return nil, err
	}
	discover := s.Client.Locks
	if n.IsDir() {
		discover = s.Client.MemberLocks
	}
	var found []davclient.Lock
	err = s.Names.AtServer(ctx, n, func(ctx context.Context, path string) (err error) {
		found, err = discover(ctx, path)
		return err
	})
	if err != nil {
		return nil, err
	}
	var all []davclient.Lock
	for _, lock := range s.Table.Held() {
		coversPath := lock.Deep && davpath.Within(path, lock.Path)
		if coversPath || davpath.Within(lock.Path, path) {
			all = append(all, lock)
		}
	}
	for _, lock := range found {
		if !slices.ContainsFunc(all, func(seen davclient.Lock) bool {
			if lock.Token != "" {
				return seen.Token == lock.Token
			}
			return seen.Path == lock.Path && seen.Owner == lock.Owner
		}) {
			all = append(all, lock)
		}
	}
	return s.describe(all), nil
}

// Held describes all of this mount's locks, with no request.
func (s *Set) Held() []report.Lock { return s.describe(s.Table.Held()) }

func (s *Set) describe(found []davclient.Lock) []report.Lock {
	described := []report.Lock{}
	for _, lock := range found {
		each := report.Lock{Path: lock.Path, Owner: lock.Owner, Shared: lock.Shared, Deep: lock.Deep, Ours: s.Table.Owns(lock)}
		if lock.Timeout > 0 {
			each.Expires = time.Now().Add(lock.Timeout)
		}
		described = append(described, each)
	}
	slices.SortStableFunc(described, func(a, b report.Lock) int { return strings.Compare(a.Path, b.Path) })
	return described
}
