package monitor

import (
	"slices"
	"strings"
	"testing"
	"time"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/detector"
	"coppice/internal/core/job"
	"coppice/internal/core/wire"
	"coppice/recovery"
)

const webDefinition = `
[cluster]
deciders = ["h1"]
[host]
h1.address = "192.0.2.1"
[process.web]
host = "h1"
command = ["web"]
ready = "notify"
heartbeat = "5s"
start_timeout = "10s"
[[process.web.check]]
tcp = "{address}:80"
misses = 2
`

var webID = job.ID{Name: "web", Incarnation: 1}

// webHost is a monitor with one process, whose store takes each write at once.
type webHost struct {
	*Monitor
	t        *testing.T
	stored   map[string][]byte
	releases int
}

func newWebHost(t *testing.T, stored map[string][]byte) *webHost {
	def, err := apptree.Parse("test", []byte(webDefinition))
	if err != nil {
		t.Fatal(err)
	}
	m, err := New(Config{Self: "h1", File: def, MachineBoot: "boot", ReadyAtExec: readyAtExec}, stored, 0)
	if err != nil {
		t.Fatal(err)
	}
	return &webHost{Monitor: m, t: t, stored: stored}
}

// pass lets time go by in steps that are too short to count as a stall.
func (h *webHost) pass(span time.Duration) {
	for end := h.clock.now + span + 2*time.Millisecond; h.clock.now < end; {
		out := h.Step(h.clock.now + time.Millisecond)
		for key, value := range out.Write {
			h.stored[key] = value
		}
		if out.Write != nil {
			h.Stored(h.clock.now, nil)
		}
		if slices.ContainsFunc(out.Actions, func(a job.Action) bool { return a.Verb == job.Release }) {
			h.releases++
		}
	}
}

func (h *webHost) order(goal recovery.Goal) {
	goal.Name, goal.Host, goal.Incarnation, goal.Run = webID.Name, "h1", webID.Incarnation, true
	h.takeGoals(wire.Goals{Cluster: "c", Index: h.goals.logIndex() + 1, Whole: true, Goals: []recovery.Goal{goal}})
	h.pass(0)
}

func (h *webHost) hear(event job.Event) {
	event.ID = webID
	h.Happened(h.clock.now, event)
	h.pass(0)
}

func (h *webHost) prepare(pid int) {
	h.hear(job.Event{What: job.Prepared, Handle: job.Handle{Main: detector.Identity{Boot: "boot", PID: pid}}})
}

func (h *webHost) shows(state aggregate.State, words string) recovery.Observation {
	h.t.Helper()
	o := h.report.row.Processes[webID.Name]
	if o.State != state || !strings.Contains(o.Reason+o.Note, words) {
		h.t.Fatalf("at %s it is %+v; want %s with %q", h.clock.now, o, state, words)
	}
	return o
}

func startedWebHost(t *testing.T) *webHost {
	h := newWebHost(t, map[string][]byte{})
	h.order(recovery.Goal{})
	h.prepare(7)
	h.hear(job.Event{What: job.Started})
	return h
}

func TestTimersStandStillWhileAProcessCannotBeObserved(t *testing.T) {
	h := startedWebHost(t)
	h.pass(6 * time.Second)
	h.hear(job.Event{What: job.Unobserved, Detail: "no descriptors"})
	h.pass(time.Minute)
	h.shows(aggregate.Starting, "no descriptors")
	h.hear(job.Event{What: job.Unobserved})
	h.pass(3 * time.Second)
	h.shows(aggregate.Starting, "")
	h.pass(2 * time.Second)
	h.shows(aggregate.Crashed, "start_timeout")

	h = startedWebHost(t)
	h.hear(job.Event{What: job.Unobserved, Detail: "no descriptors"})
	h.hear(job.Event{What: job.Ready})
	h.pass(time.Minute)
	h.hear(job.Event{What: job.Unobserved})
	h.pass(4 * time.Second)
	h.shows(aggregate.Up, "")
	h.pass(2 * time.Second)
	h.shows(aggregate.Crashed, "heartbeat")
}

func TestAStartThatLackedSomethingIsRecordedAndReleasedAnew(t *testing.T) {
	h := newWebHost(t, map[string][]byte{})
	h.order(recovery.Goal{})
	h.prepare(7)
	h.hear(job.Event{What: job.StartBlocked, Detail: "no tasks"})
	h.pass(time.Minute)
	if h.shows(aggregate.Starting, "no tasks"); h.fitness.sum[webID.Name] == "" {
		t.Error("the host counts as fit")
	}
	h.prepare(8)
	if pid := newWebHost(t, h.stored).copies.get(webID.Name).Handle.Main.PID; pid != 8 || h.releases != 2 {
		t.Errorf("pid %d is on record, after %d releases", pid, h.releases)
	}
	h.hear(job.Event{What: job.StartBlocked})
	h.pass(9 * time.Second)
	if h.shows(aggregate.Starting, ""); len(h.fitness.sum) > 0 {
		t.Error("the host still counts as unfit")
	}
	h.pass(2 * time.Second)
	if h.shows(aggregate.Crashed, "start_timeout").Blameless {
		t.Error("it has run, and is not blamed")
	}
}

func TestAStartThatDiesBeforeItsExecIsTheHostsFault(t *testing.T) {
	h := newWebHost(t, map[string][]byte{})
	h.order(recovery.Goal{})
	h.prepare(7)
	h.hear(job.Event{What: job.Exited, Unmade: true, Detail: "was killed by SIGBUS before its command could start"})
	h.pass(time.Second)
	if !h.shows(aggregate.Crashed, "SIGBUS").Blameless || h.fitness.sum[webID.Name] == "" {
		t.Error("the process is blamed, or the host counts as fit")
	}
}

func TestAStartThatHangsBeforeItsExecIsTheHostsFault(t *testing.T) {
	h := newWebHost(t, map[string][]byte{})
	h.order(recovery.Goal{})
	h.pass(11 * time.Second)
	if !h.shows(aggregate.Crashed, "hung disk").Blameless || h.fitness.sum[webID.Name] == "" {
		t.Error("the process is blamed, or the host counts as fit")
	}
}

func TestTheLogIsBelievedThatAnAdoptedProcessIsUp(t *testing.T) {
	h := newWebHost(t, startedWebHost(t).stored)
	h.hear(job.Event{What: job.Started})
	h.order(recovery.Goal{Seen: true, Ready: true})
	for range 4 {
		h.pass(4 * time.Second)
		h.hear(job.Event{What: job.Heartbeat})
	}
	h.shows(aggregate.Up, "")
}

func TestAnUnmadeProbeNeitherCountsNorClears(t *testing.T) {
	h := startedWebHost(t)
	h.hear(job.Event{What: job.Ready})
	h.order(recovery.Goal{Seen: true, Watch: true})
	pass, miss, unmade := job.Event{OK: true}, job.Event{Detail: "refused"}, job.Event{Unmade: true, Detail: "no DNS"}
	for i, step := range []struct {
		probe  job.Event
		state  aggregate.State
		reason string
	}{
		{pass, aggregate.Up, ""},
		{unmade, aggregate.Unknown, "no DNS"},
		{unmade, aggregate.Unknown, "no DNS"},
		{miss, aggregate.Unknown, ""},
		{unmade, aggregate.Unknown, "no DNS"},
		{miss, aggregate.Crashed, "its check failed 2 times in a row: refused"},
		{unmade, aggregate.Crashed, "its check failed 2 times in a row: refused"},
		{pass, aggregate.Up, ""},
	} {
		step.probe.What = job.Probed
		h.hear(step.probe)
		if got := h.report.row.Verdicts[wire.CheckID{Name: webID.Name}]; got.State != step.state || got.Reason != step.reason {
			t.Fatalf("after probe %d: %+v", i, got)
		}
	}
}

func TestAQuittingProcessHasItsStopTimeoutWhateverItsHeartbeat(t *testing.T) {
	quitting := func() *webHost {
		h := startedWebHost(t)
		h.hear(job.Event{What: job.Ready})
		h.hear(job.Event{What: job.Quitting})
		h.pass(9 * time.Second)
		h.shows(aggregate.Up, "")
		return h
	}
	h := quitting()
	h.hear(job.Event{What: job.Heartbeat})
	h.pass(time.Second)
	h.shows(aggregate.Crashed, "STOPPING=1")

	h = quitting()
	h.hear(job.Event{What: job.Extended, Period: 20 * time.Second})
	h.pass(19 * time.Second)
	h.shows(aggregate.Up, "")
	h.pass(time.Second)
	h.shows(aggregate.Crashed, "STOPPING=1")

	h = quitting()
	h.hear(job.Event{What: job.Staying})
	h.pass(4 * time.Second)
	h.shows(aggregate.Up, "")
	h.pass(time.Second)
	h.shows(aggregate.Crashed, "heartbeat")
}
