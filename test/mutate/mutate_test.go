package main

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"coppice/internal/testing/expect"
)

func TestEachOperandGetsAMutantAndNoneGetsTwo(t *testing.T) {
	r, err := rewrite("x.go", `package x
		func f(a, b, c bool) { if a || b && c {}; for a {}; g(1 < 2) }
		func outOfScope(a bool) bool { return a }`, []string{"f"})
	if err != nil {
		t.Fatal(err)
	}
	var got []string
	for _, m := range r.mutants {
		got = append(got, strings.TrimPrefix(m.name, "x.go f: "))
	}
	want := []string{
		"a || b && c => true", "b => true", "c => true", "a => false", "b && c => false",
		"a => true", "a => false #2", "1 < 2 => true", "1 < 2 => false",
	}
	if !slices.Equal(got, want) || r.conditions != 5 {
		t.Errorf("%d conditions give %q, want 5 to give %q", r.conditions, got, want)
	}
}

func TestSurvivorsAndReasonsMustMatch(t *testing.T) {
	expect.SkipIfShort(t, "compiles and runs mutants")
	t.Chdir("../..")
	const (
		dir      = "test/mutate/testdata/sample"
		survivor = dir + "/sample.go halfTested: n > 100 => false"
		// It is killed by the bound on CPU time.
		endless = dir + "/sample.go wait: n > 0 => true"
		unseen  = dir + "/sample.go wait: n > 0 => false"
	)
	c := campaign{
		scope: map[string][]string{dir + "/*.go": nil}, suites: []suite{{dir: dir}},
		reasons: filepath.Join(t.TempDir(), "reasons"), cache: cache(t.TempDir()), only: regexp.MustCompile(""),
	}
	for _, run := range []struct {
		reasons, says string
		passes        bool
	}{
		{unseen + "\n\twhy\n", "survives at line 11: " + survivor + "\n10 mutants: 8 killed, 1 explained, 1 unexplained", false},
		{"# comment\n" + survivor + "\n" + unseen + "\n\twhy\n", "8 killed, 2 explained, 0 unexplained", true},
		{survivor + "\n" + unseen + "\n" + endless + "\n\twhy\n", "is no survivor: " + endless, false},
		{survivor + "\n\n" + unseen + "\n\twhy\n", "", false},
	} {
		var out strings.Builder
		c.out = &out
		if err := os.WriteFile(c.reasons, []byte(run.reasons), 0o600); err != nil {
			t.Fatal(err)
		}
		if err := c.run(t.Context()); (err == nil) != run.passes || !strings.Contains(out.String(), run.says) {
			t.Errorf("with the reasons\n%sit ends with error %v, and says\n%s", run.reasons, err, &out)
		}
	}
}
