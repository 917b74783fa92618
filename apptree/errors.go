package apptree

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// Error is one fault in a definition. It never holds an env value, a webhook's
// URL or the value of an agent's parameter.
type Error struct {
	File string
	// Line counts from 1. A fault of the whole file is on line 1.
	Line int
	// Message has the form "cause; remedy".
	Message string
}

// Error returns "file:line: cause; remedy".
func (e Error) Error() string { return fmt.Sprintf("%s:%d: %s", e.File, e.Line, e.Message) }

// Errors holds all faults of a definition, sorted by line.
type Errors []Error

// Error returns one line for each fault.
func (errs Errors) Error() string {
	lines := make([]string, len(errs))
	for i, e := range errs {
		lines[i] = e.Error()
	}
	return strings.Join(lines, "\n")
}

// quote makes a user's text safe for a terminal, and short.
func quote[S ~string](text S) string {
	if len(text) > maxNameBytes {
		return strconv.Quote(strings.ToValidUTF8(string(text[:maxNameBytes]), "")) + "…"
	}
	return strconv.Quote(string(text))
}

// quoteAll lists the first few of some words.
func quoteAll[S ~string](words []S) string {
	const shown = 8
	var quoted []string
	for _, word := range words[:min(len(words), shown)] {
		quoted = append(quoted, quote(word))
	}
	if len(words) > shown {
		quoted = append(quoted, fmt.Sprintf("and %d more", len(words)-shown))
	}
	return strings.Join(quoted, ", ")
}

// faults collects what is wrong with one file. Each fault has a line.
type faults struct {
	file  string
	found Errors
}

// at returns a fault without recording it.
func (f *faults) at(line int, message string) Error {
	return Error{File: f.file, Line: line, Message: message}
}

func (f *faults) fail(line int, format string, args ...any) {
	f.found = append(f.found, f.at(line, fmt.Sprintf(format, args...)))
}

// refuse records a fault of a value, after the value's dotted key.
func (f *faults) refuse(v value, format string, args ...any) {
	message := fmt.Sprintf(format, args...)
	if path := v.path(); path != "" {
		message = path + ": " + message
	}
	f.fail(v.line(), "%s", message)
}

// wrongType never shows the value, which may be a secret in the wrong place.
func (f *faults) wrongType(v value, wanted string) {
	f.refuse(v, "%s is the wrong type; write %s", v.typeName(), wanted)
}

// count tells, by a comparison of before and after, whether a step found a fault.
func (f *faults) count() int { return len(f.found) }

// sorted returns the faults by line, and those of one line in the order of their finding.
func (f *faults) sorted() Errors {
	slices.SortStableFunc(f.found, func(a, b Error) int { return cmp.Compare(a.Line, b.Line) })
	return f.found
}
