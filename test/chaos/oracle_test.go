package chaos

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/testing/apptrace"
	"coppice/internal/testing/nscluster"
)

// recently is how old the last line of a process that runs may be.
const recently = 4 * tick

// checkSafety checks what must hold at every moment.
func checkSafety(trace apptrace.Trace) error {
	errs := []error{trace.CheckSingleCopy()}
	for _, edge := range edges {
		errs = append(errs, edge.check(trace))
	}
	return errors.Join(errs...)
}

// check demands of a critical pair that the second runs only between the first's
// readiness and its next start. Any other second may have been passed over while
// unreachable, so it need only follow some ready copy; checkHealth sees that it caught up.
func (edge edge) check(trace apptrace.Trace) error {
	// started says that the second has started since the first last did.
	ready, started := false, false
	for _, e := range trace {
		switch {
		case e.Name == edge.first && e.Event == apptrace.Ready:
			ready = true
		case e.Name == edge.first && e.Event == apptrace.Start && edge.critical:
			ready, started = false, false
		case e.Name != edge.then:
		case !ready:
			return fmt.Errorf("out of order: %v while %s is not ready", e, edge.first)
		case e.Event == apptrace.Start:
			started = true
		case !started:
			return fmt.Errorf("out of order: %v although %s has started again", e, edge.first)
		}
	}
	return nil
}

// checkHealth checks that all is as wanted, and that the trace bears the status out.
func checkHealth(s *api.Status, trace apptrace.Trace, now time.Duration, holders []apptree.HostName) error {
	if !s.AsWanted || !nscluster.InTouch(s) {
		return errors.New("not all is as wanted and in touch")
	}
	processes := map[string]api.Process{}
	for _, p := range s.Processes {
		processes[string(p.Name)] = p
	}
	for _, name := range traced {
		p := processes[name]
		last, _ := trace.Name(name).Last()
		switch runs := last.Event != apptrace.Stop && now-last.Time < recently; {
		case p.Held && startedBy[name] == "":
			return fmt.Errorf("%s is held, and no operator stopped it", name)
		case p.Held && runs:
			return fmt.Errorf("an operator stopped %s, but it runs: %v", name, last)
		case p.Held:
		case !runs || p.State != aggregate.Up || string(p.Host) != last.Host || p.Incarnation != last.Incarnation:
			return fmt.Errorf("%s is %s as incarnation %d on %s, and its last line is %v", name, p.State, p.Incarnation, p.Host, last)
		}
	}
	for _, edge := range edges {
		first, _ := trace.Name(edge.first).Event(apptrace.Ready).Last()
		if edge.first == "api" {
			// A move restarts nothing after it, whereas a crash of api restarts db too.
			db, _ := trace.Name("db").Event(apptrace.Ready).Last()
			first, _ = trace.Since(db.Time).Name("api").Event(apptrace.Ready).First()
		}
		then, _ := trace.Name(edge.then).Event(apptrace.Start).Last()
		if !processes[edge.then].Held && then.Time < first.Time {
			return fmt.Errorf("%v has missed the restart of %v", then, first)
		}
	}
	if want := processes["api"].Host; !slices.Equal(holders, []apptree.HostName{want}) {
		return fmt.Errorf("%s is on %v, want it on %s", address, holders, want)
	}
	return nil
}

// traceOf makes a trace of lines like "db start h1 7", a millisecond apart.
func traceOf(lines ...string) (trace apptrace.Trace) {
	for i, line := range lines {
		words := strings.Fields(line)
		incarnation, _ := strconv.ParseUint(words[3], 10, 64)
		trace = append(trace, apptrace.Entry{
			Time: time.Duration(i+1) * time.Millisecond, Name: words[0], Event: apptrace.Event(words[1]), Host: words[2], Incarnation: incarnation,
		})
	}
	return trace.Compact()
}

func wantVerdict(t *testing.T, name string, err error, words string) {
	t.Helper()
	if (err == nil) != (words == "") || err != nil && !strings.Contains(err.Error(), words) {
		t.Errorf("%s: got %v, want %q", name, err, words)
	}
}

func TestTheSafetyOracleCanFail(t *testing.T) {
	up := []string{"db start h1 2", "db ready h1 2", "db alive h1 2", "api start h2 2", "api alive h2 2", "db alive h1 2"}
	for name, test := range map[string]struct {
		then  []string
		words string
	}{
		"a failover":              {[]string{"api stop h2 2", "db start h4 3", "db ready h4 3", "api start h2 3"}, ""},
		"two copies":              {[]string{"db start h4 3", "db alive h1 2", "db alive h4 3"}, "two copies"},
		"an incarnation twice":    {[]string{"api stop h2 2", "api start h2 2"}, "started twice"},
		"an older incarnation":    {[]string{"api start h3 1"}, "went back"},
		"a start before ready":    {[]string{"db start h4 3", "api start h2 3"}, "out of order"},
		"a shutdown not complete": {[]string{"db start h4 3", "db ready h4 3", "api alive h2 2"}, "out of order"},
	} {
		wantVerdict(t, name, checkSafety(traceOf(slices.Concat(up, test.then)...)), test.words)
	}
	wantVerdict(t, "an unmet need", checkSafety(traceOf("db start h1 1", "reports start h3 1")), "out of order")
}

func TestTheHealthOracleCanFail(t *testing.T) {
	type scene struct {
		status  api.Status
		lines   []string
		now     time.Duration
		holders []apptree.HostName
	}
	bell := slices.Index(traced, "bell")
	for words, spoil := range map[string]func(*scene){
		"":                   func(*scene) {},
		"not all is as":      func(s *scene) { s.status.AsWanted = false },
		"db is up as":        func(s *scene) { s.now = time.Second },
		"incarnation 9":      func(s *scene) { s.status.Processes[0].Incarnation = 9 },
		"no operator":        func(s *scene) { s.status.Processes[0].Held = true },
		"but it runs":        func(s *scene) { s.status.Processes[bell].Held = true },
		"missed the restart": func(s *scene) { s.lines = append(s.lines, "db ready h2 1") },
		"mailer start":       func(s *scene) { s.lines = append(s.lines, "db ready h2 1", "api start h2 1", "api ready h2 1") },
		"is on [h2 h4]":      func(s *scene) { s.holders = append(s.holders, "h4") },
	} {
		s := scene{status: api.Status{AsWanted: true}, now: tick, holders: []apptree.HostName{"h2"}}
		for _, name := range traced {
			s.lines = append(s.lines, name+" start h2 1", name+" ready h2 1")
			s.status.Processes = append(s.status.Processes, api.Process{Node: api.Node{Name: apptree.Name(name), State: aggregate.Up}, Host: "h2", Incarnation: 1})
		}
		spoil(&s)
		wantVerdict(t, "health", checkHealth(&s.status, traceOf(s.lines...), s.now, s.holders), words)
	}
}
