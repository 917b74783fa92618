package monitor

import (
	"fmt"
	"maps"
	"strings"
	"testing"
	"time"

	"coppice/apptree"
	"coppice/internal/core/job"
	"coppice/internal/core/lease"
	"coppice/internal/core/wire"
	"coppice/recovery"
)

const (
	// testDefinition starts db before web. The monitor under test is that of h1.
	testDefinition = `
cluster = { deciders = ["h2"], lease = "1s" }
host.h1 = { address = "h1", watchdog = "/dev/watchdog" }
host.h2.address = "h2"
host.h3.address = "h3"
process.db = { command = "db", hosts = ["h1", "h2"] }
process.web = { command = "web", hosts = ["h1", "h2"], needs = ["db"] }
process.pinned = { command = "pinned", host = "h1" }
`
	testLease = lease.Timing(time.Second)
)

// testHost runs one monitor. The test plays its disk, its runner, its guard and its only decider.
type testHost struct {
	*Monitor
	t    *testing.T
	now  time.Duration
	disk map[string][]byte
	// grants is the length of the leases that the decider grants, or zero while it is silent.
	grants lease.Timing
	// slowGuard leaves Protect orders unanswered, and slowFork Prepare actions.
	slowGuard, slowFork bool

	// These collect what the monitor has done.
	actions  []string
	orders   []GuardOrder
	renewals []wire.Renew
	warnings []string
}

// newTestHost returns a monitor that holds the lease of epoch 1, and runs these processes.
func newTestHost(t *testing.T, running ...apptree.Name) *testHost {
	h := &testHost{t: t, now: time.Hour, disk: map[string][]byte{}, grants: testLease}
	h.boot(Config{})
	h.order(1, running...)
	h.actions, h.orders, h.renewals = nil, nil, nil
	return h
}

// boot starts the monitor on what is durable.
func (h *testHost) boot(cfg Config) {
	def, err := apptree.Parse("testHost", []byte(testDefinition))
	if err != nil {
		h.t.Fatal(err)
	}
	cfg.Self, cfg.File, cfg.Boot, cfg.ReadyAtExec = "h1", def, 1, readyAtExec
	if h.Monitor, err = New(cfg, h.disk, h.now); err != nil {
		h.t.Fatal(err)
	}
	h.Connected(h.now, wire.DeciderOn("h2"), 1)
	h.GuardConnected(h.now, 1, nil)
}

func first(name apptree.Name) job.ID { return job.ID{Name: name, Incarnation: 1} }

func goalsFor(epoch uint64, running ...apptree.Name) wire.Goals {
	goals := wire.Goals{Cluster: "cluster", Whole: true, Epoch: epoch}
	for _, name := range running {
		goal := recovery.Goal{Name: name, Host: "h1", Incarnation: 1, Run: true, Epoch: epoch}
		if name == "pinned" {
			goal.Epoch = 0
		}
		goals.Goals = append(goals.Goals, goal)
	}
	return goals
}

func (h *testHost) order(epoch uint64, running ...apptree.Name) { h.obey(goalsFor(epoch, running...)) }

func (h *testHost) obey(goals wire.Goals) {
	h.takeGoals(goals)
	h.step()
}

// redefine sends the goals under the definition with texts replaced, given as old and new in turn.
func (h *testHost) redefine(goals wire.Goals, replacements ...string) {
	goals.DefinedAt, goals.Source = h.membership.definedAt()+1, strings.NewReplacer(replacements...).Replace(testDefinition)
	h.obey(goals)
	want(h.t, "the definition is taken", h.Definition().Source == goals.Source, true)
}

var verbWords = map[job.Verb]string{job.Prepare: "fork", job.Release: "exec", job.Terminate: "stop", job.Kill: "kill"}

// step does all that is due now, in as many Steps as the longest chain of answers needs.
func (h *testHost) step() {
	for range 5 {
		out := h.Step(h.now)
		h.orders, h.warnings = append(h.orders, out.Guard...), append(h.warnings, out.Warnings...)
		if out.Write != nil {
			maps.Copy(h.disk, out.Write)
			h.Stored(h.now, nil)
		}
		for _, action := range out.Actions {
			if word, ok := verbWords[action.Verb]; ok {
				h.actions = append(h.actions, fmt.Sprint(word, " ", action.ID.Name))
			}
			if action.Verb == job.Prepare && !h.slowFork {
				h.Happened(h.now, job.Event{ID: action.ID, What: job.Prepared})
			} else if action.Verb == job.Release {
				h.Happened(h.now, job.Event{ID: action.ID, What: job.Ready})
			}
		}
		for _, order := range out.Guard {
			if order.Protect != nil && !h.slowGuard {
				h.Protected(h.now, order.Protect.ID)
			}
		}
		for _, packet := range out.Packets {
			if m := packet.Frame.Message; m != nil && m.Renew != nil {
				h.renewals = append(h.renewals, *m.Renew)
				h.grant(wire.Grant{Epoch: m.Renew.Epoch, SentAt: m.Renew.SentAt, Duration: h.grants.Lease()})
			}
		}
	}
}

// run lets time pass, and steps at each deadline and at the end.
func (h *testHost) run(span time.Duration) {
	end := h.now + span
	for h.step(); h.now < end; h.step() {
		h.now = min(h.Deadline(), end)
	}
}

func (h *testHost) ends(names ...apptree.Name) {
	for _, name := range names {
		h.Happened(h.now, job.Event{ID: h.copies.get(name).ID, What: job.Empty})
	}
	h.step()
}

// wantActions checks what the runner was told since the last check.
func (h *testHost) wantActions(when, actions string) {
	h.t.Helper()
	want(h.t, when, strings.Join(h.actions, ", "), actions)
	h.actions = nil
}

func (h *testHost) grant(grant wire.Grant) { h.lease.granted("h2", h.Deciders(), grant) }

func (h *testHost) reportedLease() recovery.LeaseView { return h.report.row.Monitor.Lease }

func want[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %+v, want %+v", what, got, want)
	}
}

// readyAtExec answers as the real drivers do.
func readyAtExec(spec *apptree.Process) bool {
	return spec.Kind == apptree.KindCommand && spec.Ready.Kind == apptree.ReadyExec && !spec.Oneshot && spec.Pidfile == ""
}

func parseTestDefinition(t *testing.T, replacements ...string) *apptree.Definition {
	t.Helper()
	def, err := apptree.Parse("test", []byte(strings.NewReplacer(replacements...).Replace(testDefinition)))
	if err != nil {
		t.Fatal(err)
	}
	return def
}

// copyOf returns a process's first incarnation, running. Epoch zero needs no lease.
func copyOf(name apptree.Name, epoch uint64) *localCopy {
	return &localCopy{record: record{ID: first(name), Epoch: epoch}, stage: running}
}

func namesOf(copies []*localCopy) string {
	var names []string
	for _, c := range copies {
		names = append(names, string(c.ID.Name))
	}
	return strings.Join(names, " ")
}
