// Package plain makes other programs' text safe to show on one line of a terminal,
// page or log.
//
// What Line returns cannot move a cursor, start a new line or reorder the text around
// it. Call it wherever a job's or an agent's output goes into a reason or an error.
package plain

import (
	"regexp"
	"strings"
	"unicode"
	"unicode/utf8"
)

const ellipsis = "..."

// escapes matches whole terminal sequences (CSI, OSC and the short ones), so
// that coloured output leaves no "[31m" behind.
var escapes = regexp.MustCompile("\x1b(?:\\[[0-?]*[ -/]*[@-~]|\\][^\x07\x1b\n]*(?:\x07|\x1b\\\\)|[ -/]*[0-~])")

// Line returns s as one line of valid UTF-8 without control, escape or
// bidirectional characters. Each run of line breaks and tabs inside it becomes
// one space.
func Line(s string) string {
	if strings.Contains(s, "\x1b") {
		s = escapes.ReplaceAllString(s, "")
	}
	var line strings.Builder
	line.Grow(len(s))
	gap := false
	for _, r := range s {
		switch {
		case unicode.IsSpace(r) && !unicode.Is(unicode.Zs, r):
			gap = line.Len() > 0
		case unicode.IsControl(r), unicode.Is(unicode.Bidi_Control, r):
		default:
			if gap {
				line.WriteByte(' ')
				gap = false
			}
			line.WriteRune(r)
		}
	}
	return line.String()
}

// Tabbed is Line, but keeps tabs, such as those that indent a stack trace.
func Tabbed(line string) string {
	parts := strings.Split(line, "\t")
	for i, part := range parts {
		parts[i] = Line(part)
	}
	return strings.Join(parts, "\t")
}

// Rows splits a line at the carriage returns with which a program redraws it, and leaves
// out the rows that show nothing. There is always at least one.
func Rows(line string) (rows []string) {
	if !strings.Contains(line, "\r") {
		return []string{line}
	}
	for row := range strings.SplitSeq(line, "\r") {
		if strings.TrimSpace(Line(row)) != "" {
			rows = append(rows, row)
		}
	}
	if rows == nil {
		return []string{""}
	}
	return rows
}

// colours matches the sequences that set only colour, weight, italics and underlining.
var colours = regexp.MustCompile(`\x1b\[(?:(?:[34]8;5;\d{1,3}|[34]8;2(?:;\d{1,3}){3}|0?[0-4]|2[2-4]|[349][0-7]|[34]9|10[0-7])?(?:;|m))+`)

// Coloured is Tabbed, but keeps colours, and ends them with the line.
func Coloured(line string) string {
	var out strings.Builder
	done := 0
	for _, at := range escapes.FindAllStringIndex(line, -1) {
		if sequence := line[at[0]:at[1]]; colours.FindString(sequence) == sequence {
			out.WriteString(Tabbed(line[done:at[0]]) + sequence)
			done = at[1]
		}
	}
	if out.WriteString(Tabbed(line[done:])); done > 0 {
		out.WriteString("\x1b[0m")
	}
	return out.String()
}

// Clip shortens s to at most max bytes without splitting a character. What was
// cut ends in "..." if there is room for that.
func Clip(s string, max int) string {
	if len(s) <= max {
		return s
	}
	if max <= 0 {
		return ""
	}
	suffix := ""
	if max > len(ellipsis) {
		suffix = ellipsis
	}
	end := max - len(suffix)
	for end > 0 && !utf8.RuneStart(s[end]) {
		end--
	}
	return s[:end] + suffix
}
