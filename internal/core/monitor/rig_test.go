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
	// rigDefinition starts db before web. The monitor under test is that of h1.
	rigDefinition = `
cluster = { deciders = ["h2"], lease = "1s" }
host.h1 = { address = "h1", watchdog = "/dev/watchdog" }
host.h2.address = "h2"
host.h3.address = "h3"
process.db = { command = "db", hosts = ["h1", "h2"] }
process.web = { command = "web", hosts = ["h1", "h2"], needs = ["db"] }
process.pinned = { command = "pinned", host = "h1" }
`
	rigLease = lease.Timing(time.Second)
)

// rig runs one monitor. The test plays its disk, its runner, its guard and its only decider.
type rig struct {
	*Monitor
	t     *testing.T
	clock time.Duration
	disk  map[string][]byte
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

// newRig returns a monitor that holds the lease of epoch 1, and runs these processes.
func newRig(t *testing.T, running ...apptree.Name) *rig {
	r := &rig{t: t, clock: time.Hour, disk: map[string][]byte{}, grants: rigLease}
	r.boot(Config{})
	r.order(1, running...)
	r.actions, r.orders, r.renewals = nil, nil, nil
	return r
}

// boot starts the monitor on what is durable.
func (r *rig) boot(cfg Config) {
	def, err := apptree.Parse("rig", []byte(rigDefinition))
	if err != nil {
		r.t.Fatal(err)
	}
	cfg.Self, cfg.File, cfg.Boot, cfg.ReadyAtExec = "h1", def, 1, readyAtExec
	if r.Monitor, err = New(cfg, r.disk, r.clock); err != nil {
		r.t.Fatal(err)
	}
	r.Connected(r.clock, wire.DeciderOn("h2"), 1)
	r.GuardConnected(r.clock, 1, nil)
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

func (r *rig) order(epoch uint64, running ...apptree.Name) { r.obey(goalsFor(epoch, running...)) }

func (r *rig) obey(goals wire.Goals) {
	r.takeGoals(goals)
	r.step()
}

// redefine sends the goals under the definition with texts replaced, given as old and new in turn.
func (r *rig) redefine(goals wire.Goals, replacements ...string) {
	goals.DefinedAt, goals.Source = r.saved.DefinedAt+1, strings.NewReplacer(replacements...).Replace(rigDefinition)
	r.obey(goals)
	want(r.t, "the definition is taken", r.def.Source == goals.Source, true)
}

var verbWords = map[job.Verb]string{job.Prepare: "fork", job.Release: "exec", job.Terminate: "stop", job.Kill: "kill"}

// step does all that is due now, in as many Steps as the longest chain of answers needs.
func (r *rig) step() {
	for range 5 {
		out := r.Step(r.clock)
		r.orders, r.warnings = append(r.orders, out.Guard...), append(r.warnings, out.Warnings...)
		if out.Write != nil {
			maps.Copy(r.disk, out.Write)
			r.Stored(r.clock, nil)
		}
		for _, action := range out.Actions {
			if word, ok := verbWords[action.Verb]; ok {
				r.actions = append(r.actions, fmt.Sprint(word, " ", action.ID.Name))
			}
			if action.Verb == job.Prepare && !r.slowFork {
				r.Happened(r.clock, job.Event{ID: action.ID, What: job.Prepared})
			} else if action.Verb == job.Release {
				r.Happened(r.clock, job.Event{ID: action.ID, What: job.Ready})
			}
		}
		for _, order := range out.Guard {
			if order.Protect != nil && !r.slowGuard {
				r.Protected(r.clock, order.Protect.ID)
			}
		}
		for _, packet := range out.Packets {
			if m := packet.Frame.Message; m != nil && m.Renew != nil {
				r.renewals = append(r.renewals, *m.Renew)
				r.granted("h2", wire.Grant{Epoch: m.Renew.Epoch, SentAt: m.Renew.SentAt, Duration: r.grants.Lease()})
			}
		}
	}
}

// run lets time pass, and steps at each deadline and at the end.
func (r *rig) run(span time.Duration) {
	end := r.clock + span
	for r.step(); r.clock < end; r.step() {
		r.clock = min(r.Deadline(), end)
	}
}

func (r *rig) ends(names ...apptree.Name) {
	for _, name := range names {
		r.Happened(r.clock, job.Event{ID: r.copies[name].ID, What: job.Empty})
	}
	r.step()
}

// wantActions checks what the runner was told since the last check.
func (r *rig) wantActions(when, actions string) {
	r.t.Helper()
	want(r.t, when, strings.Join(r.actions, ", "), actions)
	r.actions = nil
}

func (r *rig) reportedLease() recovery.LeaseView { return r.row.Monitor.Lease }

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
