package quirks

import (
	"fmt"
	"math"
	"net/http"
	"slices"
	"strings"
	"time"
)

// lockGrantQuirks are about which locks are granted, and how they are then honoured.
func lockGrantQuirks() []Quirk {
	const status, refresh = "the status of a granted lock", "a refresh"
	return []Quirk{
		// XRootD.
		quirk("NoLockSupport", locking, refuseLocks(http.StatusNotImplemented)).also(conditions, withoutClass("2")).
			settling(anyLock).limited(lockless),
		// Stalwart; Subversion; PyWebDAV.
		quirk("LockAlways201", locking, grantWith(http.StatusCreated)).settling(status),
		quirk("LockAlways200", locking, grantWith(http.StatusOK)).settling(status),
		quirk("LockFailsAfterGranting", locking, editReplies(lockMethod, func(r *http.Request, a *reply) {
			if a.ok() && isNewLock(r) {
				*a = reply{status: http.StatusInternalServerError, header: http.Header{}}
			}
		})).settling(anyLock, status).limited(lockless),
		// reva.
		siteQuirk("LockOfNewNameFails", locking, func(s *site) Wrapper {
			return refuseIf(http.StatusInternalServerError, func(r *http.Request) bool {
				return isNewLock(r) && !s.isFile(r.URL.Path) && !s.isFolder(r.URL.Path)
			})
		}).settling(newNameLock),
		siteQuirk("ReadsOnlyLockTokenHeader", locking, lockTokenHeaderOnly),
		// Stalwart.
		quirk("LockIgnoresConditions", locking, editRequests(func(r *http.Request) {
			if isNewLock(r) {
				r.Header.Del("If-Match")
				r.Header.Del("If-None-Match")
			}
		})),
		siteQuirk("TenLocksAtMost", locking, func(s *site) Wrapper {
			return refuseIf(http.StatusTooManyRequests, func(r *http.Request) bool { return isNewLock(r) && len(s.embedded.Locks()) >= 10 })
		}),
		// Subversion.
		quirk("SharedLockIsBad", locking, refuseIf(http.StatusBadRequest, func(r *http.Request) bool {
			return isNewLock(r) && strings.Contains(peek(r), "shared/>")
		})).limited(Limits{NoSharedLocks: true}),
		siteQuirk("FolderLockFails", locking, func(s *site) Wrapper {
			return refuseIf(http.StatusInternalServerError, func(r *http.Request) bool { return isNewLock(r) && s.isFolder(r.URL.Path) })
		}),
		// chezdav.
		quirk("EscapedURLInIfFails", requests, refuseIf(http.StatusPreconditionFailed, func(r *http.Request) bool {
			return slices.ContainsFunc(ifItem.FindAllString(r.Header.Get("If"), -1), func(item string) bool {
				return item[0] == '<' && strings.Contains(item, "%")
			})
		})),
		// Nextcloud's files_lock.
		quirk("RefreshCountsFromCreation", changes, refreshFromCreation).settling(refresh),
		quirk("RefreshDoesNothing", locking, Refreshes(http.StatusOK)).settling(refresh),
		quirk("RefreshIsBad", locking, Refreshes(http.StatusBadRequest)).settling(refresh),
	}
}

func grantWith(status int) Wrapper {
	return editReplies(lockMethod, func(r *http.Request, a *reply) {
		if a.ok() && isNewLock(r) {
			a.status = status
		}
	})
}

func lockTokenHeaderOnly(s *site) Wrapper {
	return editRequests(func(r *http.Request) {
		if strings.HasSuffix(r.Method, lockMethod) {
			return
		}
		dropFromIf(r, tokenTerm)
		if token := strings.Trim(r.Header.Get("Lock-Token"), "<>"); token != "" {
			// This shows the token to the storage, and is always true.
			r.Header.Set("If", strings.TrimSpace(r.Header.Get("If")+" <"+s.quirk.root+"/> (<"+token+">) (Not <DAV:no-lock>)"))
		}
	})
}

// refreshFromCreation answers a refresh with the timeout that was asked for, but counts it from the first LOCK.
func refreshFromCreation(next http.Handler) http.Handler {
	created := map[string]time.Time{} // by token, in angle brackets
	timeout := valuePattern("timeout")
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var asked int
		if _, err := fmt.Sscanf(r.Header.Get("Timeout"), "Second-%d", &asked); err == nil && isRefresh(r) {
			for token, since := range created {
				if strings.Contains(r.Header.Get("If"), token) {
					r.Header.Set("Timeout", fmt.Sprintf("Second-%.0f", max(1, math.Ceil(float64(asked)-time.Since(since).Seconds()))))
				}
			}
		}
		answer := ask(next, r)
		if answer.ok() && isNewLock(r) {
			created[answer.header.Get("Lock-Token")] = time.Now()
		} else if isRefresh(r) && asked > 0 {
			answer.body = editValues(answer.body, timeout, func(string) string { return fmt.Sprint("Second-", asked) })
		}
		answer.send(w)
	})
}
