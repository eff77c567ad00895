// Package habit notices what programs do over and over as they save, so that their waits can be
// cut or explained. It does no I/O, and its callers do the locking.
package habit
