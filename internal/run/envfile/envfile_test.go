package envfile

import (
	"maps"
	"strings"
	"testing"
)

func TestValues(t *testing.T) {
	for text, want := range map[string]string{
		"A=b":                                "b",
		"A=":                                 "",
		"\ufeff# c\r\n; c\r\n  A = b c \r\n": "b c",
		"export A=$HOME # kept":              "$HOME # kept",
		"A=old\nA=it's":                      "it's",
		`A='x\n "y" ' # note`:                `x\n "y" `,
		`A="\"\$\\\n"`:                       `"$\\n`,
		"A=\"one\ntwo\"'three'four":          "one\ntwothreefour",
		"A=a\\\nb\\ \n":                      "ab ",
		"A=\xff=\xfe":                        "\xff=\xfe",
	} {
		if got, _, err := parse(text); err != nil || !maps.Equal(got, map[string]string{"A": want}) {
			t.Errorf("%q: got %q, %v; want %q", text, got, err, want)
		}
	}
}

func TestErrorsGiveTheLineAndNoValue(t *testing.T) {
	for text, want := range map[string]int{"A=b\nsecret": 2, "\n\nA='secret\n\n": 3, "A='\n'\n1=secret": 3, "A=secret\x00": 1} {
		if _, line, err := parse(text); err == nil || line != want || strings.Contains(err.Error(), "secret") {
			t.Errorf("%q: got line %d, %v", text, line, err)
		}
	}
}
