package plain

import (
	"slices"
	"testing"
)

func TestRowsAreTheStatesOfALine(t *testing.T) {
	for line, want := range map[string][]string{
		"": {""}, "\r": {""}, "dos\r": {"dos"}, "\r1%\r\x1b[K\r  \r2%": {"1%", "2%"},
	} {
		if got := Rows(line); !slices.Equal(got, want) {
			t.Errorf("%q has the rows %q, want %q", line, got, want)
		}
	}
}

func TestColouredKeepsOnlyColours(t *testing.T) {
	for line, want := range map[string]string{
		"\ta":                         "\ta",
		"\x1b[1;31ma b\x1b[m":         "\x1b[1;31ma b\x1b[m\x1b[0m",
		"\x1b[38;5;208ma":             "\x1b[38;5;208ma\x1b[0m",
		"\x1b[5m\x1b[31;8ma\x1b[2J\a": "a",
		"\x1b]0;title\aa\x1b[31;H":    "a",
	} {
		if got := Coloured(line); got != want {
			t.Errorf("%q becomes %q, want %q", line, got, want)
		}
	}
}
