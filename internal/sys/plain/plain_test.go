package plain

import (
	"strings"
	"testing"
	"unicode"
	"unicode/utf8"
)

func TestLine(t *testing.T) {
	for in, want := range map[string]string{
		"größe  日本":                     "größe  日本",
		"\none\r\n\ttwo\u2028three\n":   "one two three",
		"\x1b[1;31mred\x1b[0m":          "red",
		"\x1b]0;title\x07text":          "text",
		"a\x00b\x7f\u009bc\x1b":         "abc",
		"left\u202eright\u2066\u200f":   "leftright",
		"bad \xff byte":                 "bad \ufffd byte",
		"\x1b]unfinished\nis still all": "unfinished is still all",
	} {
		if got := Line(in); got != want {
			t.Errorf("Line(%q) = %q, want %q", in, got, want)
		}
	}
}

func TestClip(t *testing.T) {
	for max, want := range map[int]string{-1: "", 0: "", 2: "a", 3: "aé", 5: "a...", 6: "aé...", 8: "aé...", 9: "aé日本"} {
		if got := Clip("aé日本", max); got != want {
			t.Errorf("max %d: got %q, want %q", max, got, want)
		}
	}
}

func FuzzLine(f *testing.F) {
	f.Add("\x1b\x1b[m[31m\xe2\x80\x00\xae\n", uint8(5))
	f.Fuzz(func(t *testing.T, in string, max uint8) {
		got := Clip(Line(in), int(max))
		unsafe := func(r rune) bool { return unicode.In(r, unicode.Cc, unicode.Zl, unicode.Zp, unicode.Bidi_Control) }
		if len(got) > int(max) || !utf8.ValidString(got) || strings.ContainsFunc(got, unsafe) {
			t.Errorf("got %q", got)
		}
	})
}
