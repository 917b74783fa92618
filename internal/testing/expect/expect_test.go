package expect

import (
	"errors"
	"fmt"
	"io"
	"runtime"
	"strings"
	"testing"
)

// recorder notes how a test would have ended.
type recorder struct {
	testing.TB
	outcome string
}

func (r *recorder) Fatal(args ...any)                 { r.end("fails: " + fmt.Sprint(args...)) }
func (r *recorder) Fatalf(format string, args ...any) { r.Fatal(fmt.Sprintf(format, args...)) }
func (r *recorder) Skip(args ...any)                  { r.end("skips: " + fmt.Sprint(args...)) }

func (r *recorder) end(outcome string) {
	r.outcome = outcome
	runtime.Goexit()
}

func outcomeOf(t *testing.T, test func(Assertions)) string {
	r, done := &recorder{TB: t, outcome: "passes"}, make(chan struct{})
	go func() {
		defer close(done)
		test(Assertions{r})
	}()
	<-done
	return r.outcome
}

func TestAssertions(t *testing.T) {
	const text = "one two\nthree four\nfive"
	for want, test := range map[string]func(Assertions){
		"passes": func(a Assertions) {
			a.Must(nil, InOrder(text, "two", "five"))
			a.Contains(text, "five", "two")
			a.Lacks(text, "six")
			Equal(a.T, "the number", 1, 1)
		},
		"fails: EOF": func(a Assertions) { a.Must(nil, io.EOF) },
		"fails: \"six\" is missing from:\n" + text:       func(a Assertions) { a.Contains(text, "one", "six") },
		"fails: \"two\" comes too early in:\n" + text:    func(a Assertions) { a.Must(InOrder(text, "five", "two")) },
		`fails: "four" appears in the line "three four"`: func(a Assertions) { a.Lacks(text, "six", "four") },
		"fails: the number:\n got 1\nwant 2":             func(a Assertions) { Equal(a.T, "the number", 1, 2) },
	} {
		if got := outcomeOf(t, test); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestAMissingToolFailsOnlyInCI(t *testing.T) {
	for ci, want := range map[string]string{"": "skips: no spin", "true": "fails: no spin"} {
		t.Setenv("CI", ci)
		if got := outcomeOf(t, func(a Assertions) { Unavailable(a.T, errors.New("no spin")) }); got != want {
			t.Errorf("with CI=%s the test %s", ci, got)
		}
	}
}

func TestShortenKeepsTheEnd(t *testing.T) {
	got := Shorten("first\nsecond\n" + strings.Repeat("x\n", mostLines-1) + strings.Repeat("é", 2*mostRunes) + "\n")
	if want := "(2 earlier lines)\n" + strings.Repeat("x\n", mostLines-1) + strings.Repeat("é", mostRunes); got != want {
		t.Errorf("got %q", got)
	}
}
