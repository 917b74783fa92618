// Package show formats statuses, events, plans and explanations for people.
//
// All text that comes from a definition, a program or a daemon loses its control
// characters here, so that it cannot act on a terminal or forge a line. Colour never
// changes the layout.
//
// Package cli calls it for everything but --json.
package show

import (
	"fmt"
	"io"
	"os"
	"strings"
	"time"
	"unicode/utf8"

	"golang.org/x/term"

	"coppice/aggregate"
	"coppice/internal/sys/plain"
)

// Style says how text is written. The zero value uses no colour.
type Style struct{ Colour bool }

// CanRedraw reports whether w is a terminal that understands escape sequences.
func CanRedraw(w io.Writer) bool {
	return IsTTY(w) && os.Getenv("TERM") != "dumb"
}

// Scrolls reports whether w is a terminal on which the text is too tall to keep its
// first line in sight.
func Scrolls(w io.Writer, screen string) bool {
	file, ok := w.(*os.File)
	if !ok {
		return false
	}
	width, height, err := term.GetSize(int(file.Fd()))
	if err != nil || width == 0 || height == 0 {
		return false
	}
	rows := 0
	for line := range strings.Lines(screen) {
		rows += max(1, (utf8.RuneCountInString(plain.Line(line))+width-1)/width)
	}
	return rows >= height
}

// StyleFor uses colour on a terminal, unless NO_COLOR is set.
func StyleFor(w io.Writer) Style {
	return Style{Colour: CanRedraw(w) && os.Getenv("NO_COLOR") == ""}
}

type colour string

const (
	uncoloured colour = ""
	faint      colour = "2"
	red        colour = "31"
	green      colour = "32"
	yellow     colour = "33"
	cyan       colour = "36"
)

func colourOf(state aggregate.State) colour {
	switch state {
	case aggregate.Up:
		return green
	case aggregate.Down:
		return faint
	case aggregate.Starting, aggregate.Stopping, aggregate.Unknown:
		return yellow
	}
	return red
}

// cell is text that is safe to print, and its colour.
type cell struct {
	text   string
	colour colour
}

// text makes untrusted text safe to print.
func text[T ~string](s T) cell { return cell{text: plain.Line(string(s))} }

func stateCell(state aggregate.State) cell { return cell{state.String(), colourOf(state)} }

// number is empty for zero, which stands for none.
func number[T int | uint64](n T) cell {
	if n == 0 {
		return cell{}
	}
	return cell{text: fmt.Sprint(n)}
}

func (s Style) paint(c cell) string {
	if !s.Colour || c.colour == uncoloured || c.text == "" {
		return c.text
	}
	return "\x1b[" + string(c.colour) + "m" + c.text + "\x1b[0m"
}

// table aligns rows under a header.
func (s Style) table(header []string, rows [][]cell) string {
	titles := make([]cell, len(header))
	for i, title := range header {
		titles[i] = cell{title, faint}
	}
	rows = append([][]cell{titles}, rows...)
	widths := make([]int, len(header))
	for _, row := range rows {
		for i, c := range row {
			// A longer cell, such as a list of thousands of names, shifts only its own row.
			const widestColumn = 160
			if width := utf8.RuneCountInString(c.text); width <= widestColumn {
				widths[i] = max(widths[i], width)
			}
		}
	}
	var out strings.Builder
	for _, row := range rows {
		line := ""
		for i, c := range row {
			line += s.paint(c) + strings.Repeat(" ", 2+max(0, widths[i]-utf8.RuneCountInString(c.text)))
		}
		out.WriteString(strings.TrimRight(line, " ") + "\n")
	}
	return out.String()
}

// age gives the two largest units of a duration.
func age(d time.Duration) string {
	seconds := int64(max(d, 0) / time.Second)
	switch {
	case seconds < 60:
		return fmt.Sprintf("%ds", seconds)
	case seconds < 3600:
		return fmt.Sprintf("%dm%02ds", seconds/60, seconds%60)
	case seconds < 86400:
		return fmt.Sprintf("%dh%02dm", seconds/3600, seconds%3600/60)
	}
	return fmt.Sprintf("%dd%02dh", seconds/86400, seconds%86400/3600)
}
