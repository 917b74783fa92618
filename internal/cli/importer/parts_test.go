package importer

import (
	"errors"
	"slices"
	"strings"
	"testing"

	"coppice/apptree"
)

func settingOf(text string) *setting {
	return &setting{place: place{"/etc/main", 3}, key: "key", lines: []string{text}}
}

func TestReportIsSortedBoundedAndWithoutRepeats(t *testing.T) {
	r := newReport()
	for _, line := range []int{9, 2, 9} {
		r.note(place{"f", line}, "odd")
	}
	if notes := r.sortedNotes(); len(notes) != 2 || notes[0].Line != 2 || r.err() != nil {
		t.Errorf("got %v and %v", notes, r.err())
	}
	for i := range 4 * maxFaults {
		r.fail(place{"f", 1000 - i/2}, "bad")
	}
	if faults, _ := errors.AsType[apptree.Errors](r.err()); len(faults) != maxFaults || faults[0].Line != 1001-maxFaults {
		t.Errorf("got %v", faults)
	}
}

func TestExpansions(t *testing.T) {
	for text, want := range map[string]string{
		"%(here)s/100%%":     "/etc/100%",
		"%(process_num)03d":  "007",
		"%(ENV_A)s%(ENV_B)s": "knowngiven",
		"x%(ENV_C)s":         "x" + mark + "ENV_C" + mark,
	} {
		e := &expander{report: newReport(), given: map[string]string{"ENV_A": "hidden", "ENV_B": "given"}}
		if got := e.expand(settingOf(text), scope{"process_num": "7", "ENV_A": "known"}); got != want || e.report.err() != nil {
			t.Errorf("%s gave %q and %v, want %q", text, got, e.report.err(), want)
		}
	}
}

func TestExpanderStopsAtItsBound(t *testing.T) {
	e := &expander{report: newReport()}
	got := e.expand(settingOf(strings.Repeat("%(x)s", 10)), scope{"x": strings.Repeat("x", maxBytes/2)})
	if len(got) > maxBytes || !e.exhausted() || e.report.faultCount() != 1 || e.expand(settingOf("more"), nil) != "" {
		t.Errorf("%d bytes, and the faults %v", len(got), e.report.err())
	}
}

func parsed(t *testing.T, r *report, text string) *ini {
	doc := readINI(r, &fileReader{report: r}, &expander{report: r}, "main", text)
	must(t, r.err())
	return doc
}

func TestOnlyKeysThatWereNotTakenAreLeftOut(t *testing.T) {
	r := newReport()
	doc := parsed(t, r, "[DEFAULT]\nuser = www\n[program:a]\nCommand = one ; comment\n  two\nodd = 1\n")
	s := doc.byHeader["program:a"]
	if command, user := s.take("command").text(), s.take("user").text(); command != "one\ntwo" || user != "www" || s.take("absent") != nil {
		t.Errorf("got %q and %q", command, user)
	}
	for _, s := range doc.sections {
		noteLeftOut(r, s)
	}
	if notes := r.sortedNotes(); len(notes) != 1 || notes[0].Line != 6 {
		t.Errorf("got %v", notes)
	}
}

func TestRestartOptions(t *testing.T) {
	for options, want := range map[string]string{
		"":                                     `"on-failure"`,
		"autorestart = true":                   `"always"`,
		"exitcodes = 2":                        `"on-failure" [2]`,
		"exitcodes = 0, 2":                     `"on-failure" [0, 2]`,
		"exitcodes =":                          `"always"`,
		"autorestart = false\nexitcodes = 2":   `"never" [2]`,
		"autorestart = off\nstartretries = 10": `"never"`,
	} {
		r := newReport()
		o := processOptions{report: r, values: &expander{report: r}, section: parsed(t, r, "[program:a]\n"+options).byHeader["program:a"], node: &node{}}
		o.restarting()
		var got []string
		for _, f := range o.node.fields {
			got = append(got, f.value)
		}
		if strings.Join(got, " ") != want {
			t.Errorf("%q gave %v, want %s", options, o.node.fields, want)
		}
	}
}

func TestEachWrittenLineKnowsItsOrigin(t *testing.T) {
	p := &node{place: place{"f", 4}, name: "a.b"}
	p.set(place{"f", 7}, "command", quote("x\ny"))
	toml, origins := render("f", []*node{p}, []Note{{File: "f", Line: 2, Message: "odd"}})
	written := slices.Collect(strings.Lines(toml))
	if last := len(written) - 1; len(origins) != len(written) || written[last-1] != "[process.\"a.b\"]\n" || origins[last-1].line != 4 || origins[last].line != 7 {
		t.Errorf("got %v for\n%s", origins, toml)
	}
}
