package apptree

import (
	"strconv"
	"strings"
	"unicode"

	"coppice/aggregate"
)

// reader reads single values and tables. For a wrong value it records a fault and returns
// the zero value, so that reading goes on and all faults are found at once. A function
// func(*reader, value) T, such as readFence, builds on it and keeps the same rule.
type reader struct {
	faults *faults
	// declared is only read, to check the names that a value refers to.
	declared *declarations
	// spellingLeft is the effort that may still go into "did you mean".
	spellingLeft int
	// lenient is the answer of Definition.HasLenientSpelling.
	lenient bool
}

func (r *reader) atMost(entries []value, limit int, what string) bool {
	if len(entries) > limit {
		r.faults.refuse(entries[limit], "the file has %d %s and the limit is %d; split the cluster", len(entries), what, limit)
	}
	return len(entries) <= limit
}

// text reads a string that is not blank and can be passed to the kernel.
func (r *reader) text(v value) string {
	text, ok := v.data.(string)
	switch {
	case !ok:
		r.faults.wrongType(v, "a string in quotes")
	case strings.TrimSpace(text) == "":
		r.faults.refuse(v, "the string is empty; give a value, or remove it")
	case r.withoutNUL(v, text):
		return text
	}
	return ""
}

func (r *reader) withoutNUL(v value, text string) bool {
	if strings.Contains(text, "\x00") {
		r.faults.refuse(v, "the string holds a NUL character, which no program can be given; remove it")
		return false
	}
	return true
}

// singleLine reads a string without control characters, such as a path.
func (r *reader) singleLine(v value) string {
	text := r.text(v)
	if strings.ContainsFunc(text, unicode.IsControl) {
		r.faults.refuse(v, "the string holds a line break or another control character; remove it")
		return ""
	}
	return text
}

// scalar reads a string, a whole number or a boolean as text.
func (r *reader) scalar(v value) string {
	switch data := v.data.(type) {
	case string:
		r.withoutNUL(v, data)
		return data
	case int64:
		return strconv.FormatInt(data, 10)
	case bool:
		return strconv.FormatBool(data)
	}
	r.faults.wrongType(v, "a string in quotes")
	return ""
}

func (r *reader) boolean(v value) bool {
	truth, ok := v.data.(bool)
	if !ok {
		r.faults.wrongType(v, "true or false, without quotes")
	}
	return truth
}

func countFrom(least int64) func(*reader, value) int {
	return func(r *reader, v value) int {
		count, ok := v.data.(int64)
		switch {
		case !ok:
			r.faults.wrongType(v, "a whole number without quotes")
		case count < least || count > maxCount:
			r.faults.refuse(v, "%d is out of range; use %d to %d", count, least, maxCount)
		default:
			return int(count)
		}
		return 0
	}
}

// isWord reports whether v is that word, in any letter case.
func (r *reader) isWord(v value, word string) bool {
	text, _ := v.data.(string)
	same := strings.EqualFold(text, word)
	r.lenient = r.lenient || same && text != word
	return same
}

// orNever also reads the words "never" and "infinity".
func orNever[T ~int | ~int64](read func(*reader, value) T) func(*reader, value) T {
	return func(r *reader, v value) T {
		text, _ := v.data.(string)
		if r.isWord(v, "never") {
			return Never
		}
		if _, near := nearest(text, []string{"never"}, &r.spellingLeft); near {
			r.faults.refuse(v, `unknown word %s; did you mean "never"?`, quote(text))
			return 0
		}
		return orInfinity(Never, read)(r, v)
	}
}

var operator = wordOf(aggregate.Any, aggregate.All, aggregate.Majority)

func wordOf[W ~string](words ...W) func(*reader, value) W {
	return func(r *reader, v value) W {
		text, ok := v.data.(string)
		if !ok {
			r.faults.wrongType(v, "one of "+quoteAll(words))
			return ""
		}
		for _, word := range words {
			if r.isWord(v, string(word)) {
				return word
			}
		}
		if meant, found := nearest(text, words, &r.spellingLeft); found {
			r.faults.refuse(v, "unknown word %s; did you mean %s? The choices are %s", quote(text), quote(meant), quoteAll(words))
		} else {
			r.faults.refuse(v, "unknown word %s; use one of %s", quote(text), quoteAll(words))
		}
		return ""
	}
}

func (r *reader) command(v value) []string {
	if _, ok := v.data.(string); ok {
		return []string{"/bin/sh", "-c", r.text(v)}
	}
	items, ok := v.items()
	if !ok {
		r.faults.wrongType(v, "a string for /bin/sh, or an array of a program and its arguments")
		return nil
	}
	if len(items) == 0 {
		r.faults.refuse(v, "the array is empty; name a program")
		return nil
	}
	command := []string{r.text(items[0])}
	for _, item := range items[1:] {
		argument, ok := item.data.(string)
		if !ok {
			r.faults.wrongType(item, "each argument as a string in quotes")
		}
		r.withoutNUL(item, argument)
		command = append(command, argument)
	}
	return command
}
