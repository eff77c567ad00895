package main

import (
	"fmt"
	"os"
	"sync"
	"time"

	"github.com/davfs/davfs/internal/base/termtext"
	"github.com/davfs/davfs/internal/cli/display"
	"github.com/davfs/davfs/internal/cli/tree"
)

// treeProgress reports for cp and rm, with a line on the terminal that shows what the server is at.
type treeProgress struct {
	verbose bool
	screen  *display.Screen

	mu              sync.Mutex // guards the rest, and the screen
	task, statusURI string
	failed          complaints
}

// withTreeProgress runs a job and returns its outcome.
func withTreeProgress(verbose bool, job func(tree.Reporter)) error {
	p := &treeProgress{verbose: verbose, screen: display.NewScreen(os.Stderr)}
	done := make(chan struct{})
	go func() {
		defer close(done)
		job(p)
	}()
	start, ticks := time.Now(), time.Tick(200*time.Millisecond)
	for {
		select {
		case <-done:
			p.interrupt(func() {})
			return p.failed.outcome()
		case <-ticks:
			p.draw(time.Since(start))
		}
	}
}

func (p *treeProgress) Working(task, statusURI string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.task, p.statusURI = task, statusURI
}

func (p *treeProgress) Done(result string) {
	if p.verbose {
		p.interrupt(func() { fmt.Println(termtext.Escape(result)) })
	}
}

func (p *treeProgress) Failed(err error) { p.interrupt(func() { p.failed.add(err) }) }

func (p *treeProgress) draw(elapsed time.Duration) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.screen != nil && p.task != "" {
		p.screen.Line(display.Working(p.task, p.statusURI, elapsed))
	}
}

// interrupt takes the progress line out of the way of other output.
func (p *treeProgress) interrupt(write func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.screen != nil {
		p.screen.ClearLine()
	}
	write()
}
