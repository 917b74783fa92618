package plan_test

import (
	"bytes"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/core/wire"
	"coppice/internal/observe/plan"
	"coppice/recovery"
)

var seeds = flag.Uint64("seeds", 300, "number of random clusters")

var hosts = []apptree.HostName{"h1", "h2", "h3"}

// The test makes a plan, and then does to a planner what the plan supposed. That
// planner's monitors take random times, and report in random batches.
func TestPlanPredictsTheSteps(t *testing.T) {
	reached := map[string]int{}
	for seed := range *seeds {
		r := rand.New(rand.NewPCG(seed, 1))
		def := randomDefinition(r)
		w := newWorld(t, def, r)
		w.compare(seed, must(plan.Offline(t.Context(), def, api.Supposition{})), reached)
		for range 3 {
			w.now += time.Duration(r.IntN(2)) * 2 * time.Minute
			w.apply(recovery.Entry{})
			w.rest()
			suppose := w.randomSupposition()
			before := wire.Encode(w.planner.State())
			predicted := must(plan.Live(t.Context(), plan.Take(w.planner, w.now), suppose))
			if !bytes.Equal(before, wire.Encode(w.planner.State())) {
				t.Fatalf("seed %d: the plan changed the planner", seed)
			}
			w.done = nil
			if refusal := w.injectFaults(suppose); (refusal == "") != (predicted.Refusal == "") {
				t.Fatalf("seed %d: refusal %q, but predicted %q", seed, refusal, predicted.Refusal)
			}
			w.compare(seed, predicted, reached)
		}
	}
	for _, path := range []string{"stop", "start", "fence", "vote", "wait", "switch", "moved", "ordered", "blocked", "refused"} {
		if reached[path] == 0 {
			t.Errorf("no plan had %q", path)
		}
	}
	if reached["races"]*20 > reached["plans"] {
		t.Errorf("too many plans were excused: %v", reached)
	}
	t.Log(reached)
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func quoted[T ~string](words []T) string {
	return strings.ReplaceAll(fmt.Sprintf("%q", words), " ", ", ")
}

// randomDefinition has its one decider on a host that is never lost.
func randomDefinition(r *rand.Rand) *apptree.Definition {
	keys := map[string]string{}
	var loose []string
	processes := 2 + r.IntN(8)
	for i := range processes {
		var on []apptree.HostName
		for _, h := range r.Perm(3)[:1+r.IntN(3)] {
			on = append(on, hosts[h])
		}
		name := fmt.Sprint("p", i)
		keys[name], loose = fmt.Sprintf("process.%s = { command = 'v0', hosts = %s, oneshot = %t", name, quoted(on), r.IntN(10) == 0), append(loose, name)
	}
	for i := range r.IntN(processes) {
		r.Shuffle(len(loose), func(a, b int) { loose[a], loose[b] = loose[b], loose[a] })
		size, name := 1+r.IntN(min(3, len(loose))), fmt.Sprint("A", i)
		critical := slices.DeleteFunc(slices.Clone(loose[:size]), func(string) bool { return r.IntN(2) == 0 })
		keys[name] = fmt.Sprintf("app.%s = { members = %s, critical = %s, order = %q, together = %t", name, quoted(loose[:size]), quoted(critical),
			[]string{"sequence", "sequence", "parallel"}[r.IntN(3)], r.IntN(6) == 0)
		loose = append(loose[size:], name)
	}
	names := slices.Sorted(maps.Keys(keys))
	parse := func() (*apptree.Definition, error) {
		text := `cluster.deciders = ["h0"]
defaults.max_restarts = 2
host.h0 = { address = "h0" }
host.h1 = { address = "h1" }
host.h2 = { address = "h2", watchdog = "/dev/watchdog", watchdog_timeout = "5s" }
host.h3 = { address = "h3", fence = { agent = "fence_dummy" } }
`
		for _, name := range names {
			text += keys[name] + " }\n"
		}
		return apptree.Parse("random", []byte(text))
	}
	for range processes {
		name := names[r.IntN(len(names))]
		old := keys[name]
		keys[name] += fmt.Sprintf(", %s = [%q]", []string{"needs", "needs", "after", "apart"}[r.IntN(4)], names[r.IntN(len(names))])
		if _, err := parse(); err != nil {
			keys[name] = old
		}
	}
	if def, err := parse(); err == nil {
		return def
	}
	return randomDefinition(r)
}

// world drives a planner, and on purpose shares no code with the plan's imaginary
// cluster.
type world struct {
	t       *testing.T
	r       *rand.Rand
	planner *recovery.Planner
	now     time.Duration
	goals   map[apptree.Name]recovery.Goal
	done    []performed
	// commands numbers the applies.
	commands int
}

// performed is a step that happened, with the indexes at which it began and ended.
type performed struct {
	action       api.Action
	name         apptree.Name
	host         apptree.HostName
	began, ended uint64
}

func newWorld(t *testing.T, def *apptree.Definition, r *rand.Rand) *world {
	w := &world{t: t, r: r, planner: recovery.New(def, []recovery.Founder{{Name: "h0"}}), goals: map[apptree.Name]recovery.Goal{}}
	var entry recovery.Entry
	for _, name := range def.HostOrder {
		entry.Hosts = append(entry.Hosts, recovery.HostView{Name: name, State: aggregate.Up, Lease: recovery.LeaseView{Holds: w.host(name).Epoch}})
	}
	w.apply(entry)
	w.rest()
	return w
}

func (w *world) host(name apptree.HostName) *recovery.Host { return w.planner.State().Hosts[name] }

func (w *world) apply(entry recovery.Entry) {
	index := w.planner.State().Index + 1
	entry.Time = w.now
	for _, goal := range w.planner.Apply(index, entry).Goals {
		old := w.goals[goal.Name]
		w.goals[goal.Name] = goal
		if (old.Run != goal.Run || old.Incarnation != goal.Incarnation) && w.runs(goal.Name) {
			w.done = append(w.done, performed{map[bool]api.Action{true: api.ActStart, false: api.ActStop}[goal.Run], goal.Name, goal.Host, index, 0})
		}
	}
}

func (w *world) runs(name apptree.Name) bool {
	process := w.planner.State().Processes[name]
	return process != nil && process.Live() && w.host(process.Host).State == aggregate.Up
}

func (w *world) report(name apptree.Name, state aggregate.State) recovery.Observation {
	goal := w.goals[name]
	return recovery.Observation{Name: name, Host: goal.Host, Incarnation: goal.Incarnation, State: state, Gone: state != aggregate.Up}
}

// monitors ends some of the steps that are under way, and reports whether there were any.
func (w *world) monitors() (busy bool) {
	var entry recovery.Entry
	for _, i := range w.r.Perm(len(w.done)) {
		d := &w.done[i]
		if busy = busy || d.ended == 0; d.ended != 0 || w.r.IntN(3) > 0 {
			continue
		}
		d.ended = w.planner.State().Index + 1
		if d.action == api.ActStop || w.planner.Definition().Processes[d.name].Oneshot {
			entry.Processes = append(entry.Processes, w.report(d.name, aggregate.Down))
		} else {
			entry.Processes = append(entry.Processes, w.report(d.name, aggregate.Up))
		}
	}
	if busy {
		w.now += time.Duration(w.r.IntN(1000)) * time.Microsecond
		w.apply(entry)
	}
	return busy
}

// deciders takes one kind of step on the way to a fence, for every lost host.
func (w *world) deciders(step recovery.LeaseStep) bool {
	var entry recovery.Entry
	for _, name := range hosts {
		event := recovery.LeaseEvent{Step: step, Host: name, Epoch: w.host(name).Epoch, By: "h0"}
		if w.host(name).State == aggregate.Crashed && w.planner.Takes(event) {
			entry.Leases = append(entry.Leases, event)
			if step == recovery.FenceSucceeded {
				w.done = append(w.done, performed{api.ActFence, "", name, w.planner.State().Index + 1, w.planner.State().Index + 1})
			}
		}
	}
	if !entry.Empty() {
		w.apply(entry)
	}
	return !entry.Empty()
}

// timer lets the next deadline come, if it is near enough.
func (w *world) timer(within time.Duration) bool {
	due, pending := w.planner.Deadline()
	if pending = pending && due < w.now+within; pending {
		w.now = max(w.now, due)
		w.apply(recovery.Entry{})
	}
	return pending
}

// rest runs until nothing more happens. It honours a plan's one assumption about
// time: stops and starts are quick compared with a lease or a back-off.
func (w *world) rest() {
	for w.deciders(recovery.Revoke) || w.monitors() || w.timer(20*time.Millisecond) ||
		w.deciders(recovery.Expire) || w.deciders(recovery.CallFence) || w.deciders(recovery.FenceSucceeded) || w.timer(10*time.Second) {
	}
}

func (w *world) randomSupposition() (suppose api.Supposition) {
	def := w.planner.Definition()
	switch w.r.IntN(4) {
	case 0:
		suppose.Source = strings.Replace(def.Source, "'v0'", "'v1'", 1+w.r.IntN(2))
		if w.r.IntN(2) == 0 {
			suppose.Source = randomDefinition(w.r).Source
		}
		return suppose
	case 1:
		suppose.Lose = []apptree.HostName{hosts[w.r.IntN(3)]}
		return suppose
	}
	for range 1 + w.r.IntN(2) {
		if n := def.Nodes[w.r.IntN(len(def.Nodes))]; w.runs(n.Name) {
			suppose.Crash = append(suppose.Crash, n.Name)
		}
	}
	return suppose
}

func (w *world) injectFaults(suppose api.Supposition) (refusal string) {
	var entry recovery.Entry
	for _, name := range suppose.Crash {
		entry.Processes = append(entry.Processes, w.report(name, aggregate.Crashed))
	}
	for _, name := range suppose.Lose {
		entry.Hosts = append(entry.Hosts, recovery.HostView{Name: name, State: aggregate.Crashed, Lease: w.host(name).View})
	}
	w.commands++
	id := recovery.CommandID(fmt.Sprint(w.commands))
	if suppose.Source != "" {
		entry.Commands = []recovery.Command{{ID: id, Verb: recovery.Define, Source: suppose.Source}}
	}
	w.apply(entry)
	if next := w.planner.State().Next; next != nil && next.Phase == recovery.Voting {
		ballot := recovery.Ballot{Index: next.Index}
		if slices.ContainsFunc(next.Voters, func(name apptree.HostName) bool { return w.host(name).State != aggregate.Up }) {
			ballot.Refusal = "a host is silent"
		}
		w.apply(recovery.Entry{Ballot: &ballot})
	}
	w.rest()
	receipt, _ := w.planner.Receipt(id)
	return receipt.Refusal
}

// lostRace reports whether a start that the plan marked as contested went to another
// host.
func (w *world) lostRace(step api.Step) bool {
	return step.Contested && !slices.ContainsFunc(w.done, func(d performed) bool { return d.action == api.ActStart && d.name == step.Name && d.host == step.Host })
}

// compare requires the same steps on the same hosts, none of them begun before
// the end of the step that it was to come after, and the same processes blocked.
func (w *world) compare(seed uint64, predicted *api.Plan, reached map[string]int) {
	fail := func(format string, args ...any) {
		w.t.Fatalf("seed %d: %s\nplan %+v\ndone %v\n%s", seed, fmt.Sprintf(format, args...), predicted, w.done, w.planner.Definition().Source)
	}
	reached["plans"]++
	if slices.ContainsFunc(predicted.Steps, w.lostRace) {
		reached["races"]++
		return
	}
	left, matched := slices.Clone(w.done), map[int]performed{}
	for _, step := range predicted.Steps {
		reached[string(step.Action)]++
		if step.Action != api.ActStart && step.Action != api.ActStop && step.Action != api.ActFence {
			continue
		}
		i := slices.IndexFunc(left, func(d performed) bool { return d.action == step.Action && d.name == step.Name && d.host == step.Host })
		if i < 0 {
			fail("step %d did not happen", step.Number)
		}
		matched[step.Number] = left[i]
		left = slices.Delete(left, i, i+1)
		if earlier, ordered := matched[step.After]; ordered {
			if reached["ordered"]++; matched[step.Number].began < earlier.ended {
				fail("step %d began before step %d had ended", step.Number, step.After)
			}
		}
		if step.From != "" {
			reached["moved"]++
		}
	}
	if len(left) > 0 {
		fail("%v were not predicted", left)
	}
	if predicted.Refusal != "" {
		reached["refused"]++
		return
	}
	for _, d := range w.planner.Describe() {
		blocked := slices.ContainsFunc(predicted.Blocked, func(s api.SubjectState) bool { return s.Name == string(d.Node.Name) && s.State == d.State })
		if d.Node.Process != nil && blocked == d.AsWanted {
			fail("%s is %s: %s", d.Node.Name, d.State, d.Reason)
		}
	}
	reached["blocked"] += len(predicted.Blocked)
}
