package apptree

import (
	"errors"
	"strings"

	"github.com/BurntSushi/toml"
)

// document decodes the text as TOML, and pairs its values with their locations.
func (d *decoder) document(text string) (value, bool) {
	s := scanner{text: text}
	root := s.outline()
	if s.tooComplex != 0 {
		d.faults.fail(s.tooComplex, "a key is longer than %d bytes or nested more than %d deep; shorten it, or close the brackets before it",
			maxPathBytes, maxNesting)
		return value{}, false
	}
	var data map[string]any
	if _, err := toml.Decode(text, &data); err != nil {
		d.failSyntax(text, err, s.repeats)
		return value{}, false
	}
	for _, repeat := range s.repeats {
		d.faults.fail(repeat.Line, "%s", repeat.Message)
	}
	return value{data: data, location: root}, len(s.repeats) == 0
}

func (d *decoder) failSyntax(text string, err error, repeats []Error) {
	var syntax toml.ParseError
	if !errors.As(err, &syntax) {
		d.faults.fail(1, "the file is not valid TOML; check its quotes and brackets")
		return
	}
	line := lineAt(text, min(syntax.Position.Start, len(strings.TrimRight(text, "\n"))))
	if !strings.HasPrefix(syntax.Message, "Key '") {
		d.faults.fail(line, "not valid TOML: %s", explain(syntax.Message, strings.Split(text, "\n")[line-1]))
		return
	}
	if len(repeats) > 0 && repeats[0].Line <= line {
		d.faults.fail(repeats[0].Line, "%s", repeats[0].Message)
		return
	}
	d.faults.fail(line, "this table or key is already defined; define it in one place")
}

const quoteText = `put text and durations in quotes, as in "5s"`

// The library's messages quote the file, which holds secrets, so they only
// select one of ours.
var syntaxFaults = []struct{ sign, message string }{
	{"strings cannot contain newlines", `a string is not closed on its line; add the closing quote, or use """ for several lines`},
	{"unexpected EOF", "the file ends in the middle of a key or value; add the missing value, quote or bracket"},
	{"escape", `a backslash starts no valid escape; double it, or use 'single quotes'`},
	{"hexadecimal digits after", `a backslash starts no valid escape; double it, or use 'single quotes'`},
	{"control character", "the line holds a control character; remove it"},
	{"expected value", "a value is missing or has no quotes; " + quoteText},
	{"top-level item", "something follows the end of a value or header; write one key a line, and " + quoteText},
	{"array terminator", `an array lacks a comma or its "]"; add it, and ` + quoteText},
	{"inline table terminator", `an inline table lacks a comma or its "}"; add it, and ` + quoteText},
	{"table name", `a table header is malformed; write it as [process.web], or [process."a name"] for other than ASCII letters, digits, _ and -`},
	{"table array name", `a header lacks its second "]"; write it as [[process.web.check]]`},
	{"'.' or '='", `a key is not followed by "="; write key = value, and quote a key that has other than ASCII letters, digits, _ and -`},
	{"key name appears blank", "a key is missing; write key = value"},
}

func explain(libraryMessage, line string) string {
	message := "a key or value is malformed; " + quoteText
	for _, fault := range syntaxFaults {
		if strings.Contains(libraryMessage, fault.sign) {
			message = fault.message
			break
		}
	}
	if strings.ContainsAny(line, "“”„‘’") {
		message += " (the line has typographic quotes: use straight ones)"
	}
	if strings.ContainsAny(line, "\u00a0\u202f\u200b\ufeff") {
		message += " (the line has a no-break or zero-width space: retype it)"
	}
	return message
}
