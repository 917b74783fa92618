package importer

import (
	"fmt"
	"strings"

	"coppice/internal/sys/plain"
)

// maxRepeats bounds the further places that one line of a summary lists.
const maxRepeats = 8

// Summary returns notes as lines for people: first those that need action, each kind under
// its heading, and each message once. The lines are safe for a terminal or a comment.
func Summary(notes []Note) []string {
	return append(summarize(notes, true, "ACTION NEEDED:"), summarize(notes, false, "For information:")...)
}

func summarize(notes []Note, action bool, heading string) (lines []string) {
	var messages []string
	alike := map[string][]Note{}
	for _, note := range notes {
		if note.Action != action {
			continue
		}
		if alike[note.Message] == nil {
			messages = append(messages, note.Message)
		}
		alike[note.Message] = append(alike[note.Message], note)
	}
	if len(messages) > 0 {
		lines = append(lines, heading)
	}
	for _, message := range messages {
		lines = append(lines, alike[message][0].String()+alsoAt(alike[message][1:]))
	}
	return lines
}

func alsoAt(repeats []Note) string {
	if len(repeats) == 0 {
		return ""
	}
	var places []string
	for _, note := range repeats[:min(len(repeats), maxRepeats)] {
		places = append(places, fmt.Sprintf("%s:%d", note.File, note.Line))
	}
	text := plain.Line(strings.Join(places, ", "))
	if more := len(repeats) - maxRepeats; more > 0 {
		text += fmt.Sprintf(" and %d more", more)
	}
	return " (also at " + text + ")"
}
