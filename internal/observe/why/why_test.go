package why_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/cli/show"
	"coppice/internal/observe/why"
	"coppice/recovery"
)

// The planner's test scripts check whole explanations. These are the cases that such
// a transcript cannot show.

type cluster struct{ *recovery.Planner }

func newCluster(t *testing.T, source string) cluster {
	def, err := apptree.Parse("test", []byte(source))
	if err != nil {
		t.Fatal(err)
	}
	c := cluster{recovery.New(def, nil)}
	c.apply(recovery.Entry{Hosts: []recovery.HostView{{Name: apptree.LocalHost, State: aggregate.Up}}})
	return c
}

// apply takes an entry a minute after the last.
func (c cluster) apply(entry recovery.Entry) {
	entry.Time = c.State().Time + time.Minute
	entry.Wall = int64(entry.Time)
	c.Apply(c.State().Index+1, entry)
}

func (c cluster) crash(name apptree.Name, reason string) {
	goal, _ := c.Goal(name)
	c.apply(recovery.Entry{Processes: []recovery.Observation{
		{Name: name, Host: goal.Host, Incarnation: goal.Incarnation, State: aggregate.Crashed, Gone: true, Reason: reason},
	}})
	c.apply(recovery.Entry{})
}

func (c cluster) why(t *testing.T, name string) string {
	answer, err := why.Explain(c.Planner, name)
	if err != nil {
		t.Fatal(err)
	}
	return show.Style{}.Why(answer, time.Unix(0, 0))
}

func TestOutputStaysText(t *testing.T) {
	c := newCluster(t, `process.p = { command = "p", restart = "never" }`)
	c.crash("p", "it said \x1b[2Jboo\nWhat you can do\u202e")
	text := c.why(t, "p")
	if strings.ContainsAny(text, "\x1b\u202e") || strings.Count(text, "\nWhat you can do") != 1 || !strings.Contains(text, "boo") {
		t.Errorf("got %q", text)
	}
}

func TestFirstCrashOutlastsALongLoop(t *testing.T) {
	c := newCluster(t, "process.p.command = 'p'\nprocess.q = { command = 'q', restart = 'never' }")
	c.crash("q", "q's only crash")
	const crashes = 2000
	for i := range crashes {
		c.crash("p", fmt.Sprint("crash ", i))
	}
	if slices.ContainsFunc(c.State().Events, func(e recovery.Event) bool { return e.Reason == "crash 0" }) {
		t.Fatal("the events reach back to the first crash")
	}
	if text := c.why(t, "p"); !strings.Contains(text, "p first crashed on local: crash 0.") || !strings.Contains(text, fmt.Sprint(crashes, " crashes")) {
		t.Error(text)
	}
	if text := c.why(t, "q"); !strings.Contains(text, "The monitor on local saw q crash: q's only crash.") {
		t.Error(text)
	}
	if kept := len(c.State().Incidents); kept > 20 {
		t.Errorf("%d incidents are kept for two processes", kept)
	}
}

func TestHostAndProcessOfOneName(t *testing.T) {
	c := newCluster(t, "process.local.command = 'p'")
	if text := c.why(t, "local"); !strings.HasPrefix(text, "local is starting") || !strings.Contains(text, "why host:local") {
		t.Error(text)
	}
	if text := c.why(t, "host:local"); !strings.HasPrefix(text, "Host local is up") {
		t.Error(text)
	}
}

// withWitness founds a cluster of the hosts a and b and the witness w, of which nothing is heard yet.
func withWitness(t *testing.T, processes string) cluster {
	def, err := apptree.Parse("test", []byte("cluster.deciders = ['a', 'b', 'w']\n"+
		"host = { a.address = '192.0.2.1', b.address = '192.0.2.2', w.address = '192.0.2.3' }\n"+processes))
	if err != nil {
		t.Fatal(err)
	}
	return cluster{recovery.New(def, []recovery.Founder{{Name: "a"}, {Name: "b"}, {Name: "w"}})}
}

func (c cluster) see(name apptree.HostName, monitor, decider aggregate.State) {
	c.apply(recovery.Entry{
		Hosts:    []recovery.HostView{{Name: name, State: monitor}},
		Deciders: []recovery.DeciderView{{Name: name, State: decider}},
	})
}

func TestWitnessIsJudgedByItsDecider(t *testing.T) {
	c := withWitness(t, "process.p = { command = 'p', hosts = ['a', 'b'] }")
	c.see("w", aggregate.Crashed, aggregate.Up)
	if text := c.why(t, "w"); !strings.HasPrefix(text, "Host w is up") || strings.Contains(text, "What you can do") {
		t.Error(text)
	}
	c.see("w", aggregate.Crashed, aggregate.Crashed)
	if text := c.why(t, "w"); !strings.Contains(text, "Check that the decider on w runs") || strings.Contains(text, "monitor") {
		t.Error(text)
	}
}

// The log is one of the first release, which recorded such a witness as crashed.
func TestObservingWitnessIsMissedOnlyOnceItHadAMonitor(t *testing.T) {
	c := withWitness(t, "process.p = { command = 'p', hosts = ['a', 'b'], check = { tcp = ':1', observers = ['a', 'b', 'w'] } }")
	c.see("w", aggregate.Crashed, aggregate.Up)
	if text := c.why(t, "w"); !strings.HasPrefix(text, "Host w is up") {
		t.Error(text)
	}
	for _, state := range []aggregate.State{aggregate.Up, aggregate.Crashed} {
		c.apply(recovery.Entry{Hosts: []recovery.HostView{{Name: "w", State: state, Run: recovery.MonitorRun{Boot: 1, ID: 1}}}})
	}
	if text := c.why(t, "w"); !strings.HasPrefix(text, "Host w is not heard") {
		t.Error(text)
	}
}

func TestOffIsAdvisedOnlyWhereItEndsTheWait(t *testing.T) {
	c := withWitness(t, "process.pinned = { command = 'p', host = 'a' }\nprocess.homeless = { command = 'p', hosts = ['a', 'b'] }")
	c.see("a", aggregate.Up, aggregate.Up)
	c.see("a", aggregate.Crashed, aggregate.Crashed)
	c.see("b", aggregate.Crashed, aggregate.Up)
	if text := c.why(t, "pinned"); !strings.Contains(text, "fence a --off") {
		t.Error(text)
	}
	if text := c.why(t, "homeless"); !strings.Contains(text, "homeless could run on a") || strings.Contains(text, "--off") {
		t.Error(text)
	}
}
