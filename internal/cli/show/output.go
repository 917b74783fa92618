package show

import (
	"io"
	"os"
	"strings"

	"golang.org/x/term"

	"coppice/internal/sys/plain"
)

// Interprets reports whether w is a terminal, whatever TERM claims it can do.
func Interprets(w io.Writer) bool {
	file, ok := w.(*os.File)
	return ok && term.IsTerminal(int(file.Fd()))
}

// Indented makes a line harmless and keeps its tabs, which a stack trace needs.
func Indented(line string) string {
	parts := strings.Split(line, "\t")
	for i, part := range parts {
		parts[i] = plain.Line(part)
	}
	return strings.Join(parts, "\t")
}

// Prefix returns what stands before a line of one process among several.
func (s Style) Prefix(name string) string { return s.paint(cell{text(name).text + " |", cyan}) + " " }
