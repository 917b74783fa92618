package main

import (
	"fmt"
	"strings"
)

// parseExplained returns the names of the mutants that a file of reasons explains.
// One or more names, each on a line, are followed by their reason, which is indented.
func parseExplained(text string) (map[string]bool, error) {
	explained, waiting := map[string]bool{}, ""
	for line := range strings.SplitSeq(text+"\n", "\n") {
		switch content := strings.TrimSpace(line); {
		case content == "" && waiting != "":
			return nil, fmt.Errorf("no reason follows %q; write one on the next line, indented", waiting)
		case content == "" || line[0] == '#':
		case line[0] == '\t' || line[0] == ' ':
			waiting = ""
		default:
			explained[content], waiting = true, content
		}
	}
	return explained, nil
}
