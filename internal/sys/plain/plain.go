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
