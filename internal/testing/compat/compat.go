// Package compat checks the code against a file that lists what releases have promised,
// such as exported names or stored keys, one to a line.
//
// Such a list only grows: this package adds lines on request, and never removes one.
//
// The tests that guard the Go API, the commands and the stored formats call it.
package compat

import (
	"os"
	"slices"
	"strings"
	"testing"
)

// Hold compares the file's lines with those that describe the code at present. A line
// that is only in the file is a broken promise, and fails the test. A line that is only
// in the code fails it too, unless update is set: then it is added to the file.
// Lines that begin with # are comments, and stay at the top.
func Hold(t testing.TB, file string, present []string, update bool) {
	t.Helper()
	data, err := os.ReadFile(file)
	if err != nil {
		t.Fatalf("%v; restore it", err)
	}
	head, promised := parse(string(data))
	for _, line := range without(promised, present) {
		t.Errorf("%s promises this, and it is changed or gone: %s", file, line)
	}
	switch added := without(present, promised); {
	case len(added) == 0:
	case !update:
		t.Errorf("%s lacks these; to promise them for good, run this test with -update:\n%s", file, strings.Join(added, "\n"))
	case !t.Failed():
		all := without(slices.Concat(promised, added), nil)
		if err := os.WriteFile(file, []byte(head+strings.Join(all, "\n")+"\n"), 0o644); err != nil {
			t.Fatal(err)
		}
	}
}

func parse(text string) (head string, promised []string) {
	for line := range strings.Lines(text) {
		if strings.HasPrefix(line, "#") {
			head += line
		} else if line = strings.TrimSuffix(line, "\n"); line != "" {
			promised = append(promised, line)
		}
	}
	if head != "" {
		head += "\n"
	}
	return head, promised
}

// without returns the lines that are not among the others, in order and once each.
func without(lines, others []string) []string {
	sorted := slices.Compact(slices.Sorted(slices.Values(lines)))
	return slices.DeleteFunc(sorted, func(line string) bool { return slices.Contains(others, line) })
}
