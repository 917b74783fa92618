// Package expect has the assertions and skips that tests of the real programs share.
//
// A failed assertion ends the test at once, since later steps build on earlier ones,
// and quotes only a bounded part of any text.
//
// Packages testmachine and testcluster embed Assertions, so tests call them there.
package expect

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"

	"coppice/internal/testing/await"
)

// Assertions end one test when they fail. They are for that test's goroutine.
type Assertions struct{ T testing.TB }

// Must ends the test on any error.
func (a Assertions) Must(errs ...error) {
	a.T.Helper()
	if err := errors.Join(errs...); err != nil {
		a.T.Fatal(err)
	}
}

// Contains requires each of the phrases in the text.
func (a Assertions) Contains(text string, phrases ...string) {
	a.T.Helper()
	for _, phrase := range phrases {
		a.Must(InOrder(text, phrase))
	}
}

// Lacks requires that none of the phrases is in the text.
func (a Assertions) Lacks(text string, phrases ...string) {
	a.T.Helper()
	for _, phrase := range phrases {
		if at := strings.Index(text, phrase); at >= 0 {
			line, _, _ := strings.Cut(text[strings.LastIndexByte(text[:at], '\n')+1:], "\n")
			a.T.Fatalf("%q appears in the line %.*q", phrase, mostRunes, line)
		}
	}
}

// Await is await.Until.
func (a Assertions) Await(what string, holds func() bool) {
	a.T.Helper()
	await.Until(a.T, what, holds)
}

// Equal requires that two values are equal.
func Equal[V comparable](t testing.TB, what string, got, want V) {
	t.Helper()
	if got != want {
		t.Fatalf("%s:\n got %v\nwant %v", what, got, want)
	}
}

// InOrder returns nil if the text has the phrases, each after the one before.
func InOrder(text string, phrases ...string) error {
	rest := text
	for _, phrase := range phrases {
		var found bool
		if _, rest, found = strings.Cut(rest, phrase); found {
			continue
		}
		if strings.Contains(text, phrase) {
			return fmt.Errorf("%q comes too early in:\n%s", phrase, Shorten(text))
		}
		return fmt.Errorf("%q is missing from:\n%s", phrase, Shorten(text))
	}
	return nil
}

// A failure shows so much of any one text.
const (
	mostLines = 40
	mostRunes = 320
)

// Shorten keeps the last lines of a text, and the beginning of each.
func Shorten(text string) string {
	lines := strings.Split(strings.TrimSuffix(text, "\n"), "\n")
	if cut := len(lines) - mostLines; cut > 0 {
		lines = append([]string{fmt.Sprintf("(%d earlier lines)", cut)}, lines[cut:]...)
	}
	for i, line := range lines {
		lines[i] = fmt.Sprintf("%.*s", mostRunes, line)
	}
	return strings.Join(lines, "\n")
}

// SkipIfShort skips the test under -short. Why completes "the test ...", as in "needs a browser".
func SkipIfShort(t testing.TB, why string) {
	t.Helper()
	// The benchmark gets here too, and outside a test binary testing.Short would panic.
	if testing.Testing() && testing.Short() {
		t.Skipf("left out by -short: the test %s", why)
	}
}

// Unavailable ends a test for which this machine lacks a tool or a right. It skips
// the test, unless the variable CI is set: CI must run everything, so there it fails.
func Unavailable(t testing.TB, why error) {
	t.Helper()
	if os.Getenv("CI") != "" {
		t.Fatal(why)
	}
	t.Skip(why)
}
