package display

import (
	"fmt"
	"os"
	"strings"

	"golang.org/x/term"

	"github.com/davfs/davfs/internal/base/termtext"
)

const (
	eraseLine  = "\x1b[K"
	eraseBelow = "\x1b[J"
	topLeft    = "\x1b[H"
)

// Screen redraws text in place. It changes no terminal mode, so being killed leaves nothing to restore.
type Screen struct {
	file  *os.File
	drawn bool
}

// NewScreen returns nil unless the file is a terminal that can redraw.
func NewScreen(file *os.File) *Screen {
	if !term.IsTerminal(int(file.Fd())) || os.Getenv("TERM") == "dumb" {
		return nil
	}
	return &Screen{file: file}
}

// Line replaces the cursor's line.
func (s *Screen) Line(line string) {
	columns, _ := s.size()
	s.drawn = true
	fmt.Fprint(s.file, "\r"+termtext.Fit(line, columns)+eraseLine)
}

// ClearLine removes what Line drew.
func (s *Screen) ClearLine() {
	if s.drawn {
		s.drawn = false
		fmt.Fprint(s.file, "\r"+eraseLine)
	}
}

// Page replaces the whole screen with as much of the text as fits.
func (s *Screen) Page(text string) {
	columns, rows := s.size()
	page := topLeft
	for line := range strings.Lines(text) {
		if rows--; rows == 0 {
			break
		}
		page += termtext.Fit(strings.TrimSuffix(line, "\n"), columns) + eraseLine + "\n"
	}
	fmt.Fprint(s.file, page+eraseBelow)
}

// size leaves out the last column, where terminals differ on when they wrap.
func (s *Screen) size() (columns, rows int) {
	columns, rows, err := term.GetSize(int(s.file.Fd()))
	if err != nil || columns < 2 || rows < 2 {
		columns, rows = 80, 24
	}
	return columns - 1, rows
}
