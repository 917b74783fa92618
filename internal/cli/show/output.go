package show

import (
	"io"
	"os"

	"golang.org/x/term"

	"coppice/internal/sys/plain"
)

// IsTTY reports whether w is a terminal, and so may act on control characters
// whatever TERM says.
func IsTTY(w io.Writer) bool {
	file, ok := w.(*os.File)
	return ok && term.IsTerminal(int(file.Fd()))
}

// SafeLine removes control characters from a line, except the tabs that indent a
// stack trace.
func SafeLine(line string) string { return plain.Tabbed(line) }

// Prefix returns what stands before a line of one process among several.
func (s Style) Prefix(name string) string { return s.paint(cell{text(name).text + " |", cyan}) + " " }
