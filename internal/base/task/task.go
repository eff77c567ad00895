// Package task runs a mount's background work so that a panic ends the mount, not the program.
package task

import (
	"fmt"
	"runtime/debug"
	"sync"
)

// PanicError is a recovered panic.
type PanicError struct {
	Cause string
	Stack string
}

// Recovered must be called while the panic unwinds, so that the stack shows where it began.
func Recovered(cause any) *PanicError {
	return &PanicError{Cause: fmt.Sprint(cause), Stack: string(debug.Stack())}
}

func (e *PanicError) Error() string { return "panic: " + e.Cause }

// OnPanic is told of a panic, and must not block. If it is nil, panics end the program.
type OnPanic func(*PanicError)

// Catch must itself be the deferred call.
func (report OnPanic) Catch() {
	if report == nil {
		return
	}
	if cause := recover(); cause != nil {
		report(Recovered(cause))
	}
}

// Group is a sync.WaitGroup that catches the panics of its tasks.
type Group struct {
	OnPanic OnPanic
	running sync.WaitGroup
}

// Go starts a task.
func (g *Group) Go(task func()) {
	g.running.Go(func() {
		defer g.OnPanic.Catch()
		task()
	})
}

// Wait returns when all tasks have ended.
func (g *Group) Wait() { g.running.Wait() }
