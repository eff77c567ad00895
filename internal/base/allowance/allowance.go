// Package allowance bounds the content that is fetched ahead and never read.
package allowance

import "time"

const (
	// initial leaves room within 32 MiB for what the kernel reads ahead by itself.
	initial = 28 << 20
	// One byte is earned for each share that are read.
	share = 4
	// most keeps what one program has earned from being wasted by the next.
	most = 64 << 20
	// renewedAfter is the quiet from which reading counts as new work, which earlier waste must not hold up.
	renewedAfter = 10 * time.Second
)

// Allowance is how much may be fetched that nobody has asked for. The zero value is a whole one.
type Allowance struct {
	// unread is what has been fetched ahead and not been asked for since.
	unread, earned int64
	used           time.Time
}

// Left returns the number of bytes that may be fetched ahead now.
func (a *Allowance) Left(now time.Time) int64 {
	if now.Sub(a.used) > renewedAfter {
		*a = Allowance{used: now}
	}
	return max(0, initial+a.earned-a.unread)
}

// Spend counts bytes that are fetched ahead.
func (a *Allowance) Spend(bytes int64) { a.unread += bytes }

// Refund takes back bytes that were fetched ahead, once they are asked for or if they never came.
func (a *Allowance) Refund(bytes int64) { a.unread = max(0, a.unread-bytes) }

// Earn counts bytes that a program has read.
func (a *Allowance) Earn(now time.Time, bytes int64) {
	a.earned += min(bytes/share, max(0, most-a.Left(now)))
	a.used = now
}
