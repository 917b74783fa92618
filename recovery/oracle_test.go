package recovery_test

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/wire"
	"coppice/recovery"
)

// world feeds a planner and judges its goals. Its record of processes comes
// from what went in and out, not from the planner's state.
type world struct {
	t *testing.T
	r *rand.Rand
	*model
	next *model
	// twin has been through a snapshot.
	planner, twin *recovery.Planner
	now           time.Duration
	copies        map[apptree.Name]*incarnation
	views         map[apptree.HostName]recovery.HostView
	held          map[apptree.Name]bool
	crashes       map[apptree.Name]int
	halted        bool
	waves         []wave
	// starting is set in calm runs, where nothing may be passed over.
	starting map[*part]bool
	// meddling is set in runs with commands whose order and scope it does not model.
	meddling bool
	story    []string
	reached  map[string]int
}

type incarnation struct {
	recovery.Goal
	ready, ended, gone, finished bool
	// mayStop and mustStop say that it is in the scope of a crash or command.
	mayStop, mustStop bool
}

// wave is one shutdown: nothing in its scope starts while one of its copies is left.
type wave struct {
	scope  map[*part]bool
	copies []*incarnation
}

func newWorld(t *testing.T, seed uint64, reached map[string]int) *world {
	r := rand.New(rand.NewPCG(seed, 0))
	w := &world{
		t: t, r: r, model: randomModel(r, 2+r.IntN(7)), reached: reached,
		copies: map[apptree.Name]*incarnation{}, views: map[apptree.HostName]recovery.HostView{},
		held: map[apptree.Name]bool{}, crashes: map[apptree.Name]int{},
	}
	for _, p := range w.processes {
		w.copies[p.name] = &incarnation{gone: true, ended: true}
	}
	w.planner = recovery.New(w.def, []recovery.Founder{{Name: "h1", Store: "store"}})
	w.restore()
	w.note("seed %d", seed)
	return w
}

func (w *world) note(format string, args ...any) {
	w.story = append(w.story, fmt.Sprintf(format, args...))
}

func (w *world) require(holds bool, format string, args ...any) {
	if holds {
		return
	}
	w.t.Helper()
	for _, d := range w.planner.Describe() {
		w.note("status: %s %s (%s)", d.Node.Name, d.State, d.Reason)
	}
	w.t.Fatalf("%s: %s\n%s\n%s", w.story[0], fmt.Sprintf(format, args...), w.def.Source,
		strings.Join(w.story[max(0, len(w.story)-60):], "\n"))
}

func (w *world) restore() {
	snapshot := wire.Encode(w.planner.State())
	w.require(w.twin == nil || slices.Equal(snapshot, wire.Encode(w.twin.State())), "the restored planner's state differs")
	w.twin = must(recovery.Restore(must(wire.Decode[*recovery.State](snapshot))))
}

func (w *world) apply(entry recovery.Entry) {
	entry.Time, entry.Wall = w.now, int64(w.now)
	index := w.planner.State().Index + 1
	result := w.planner.Apply(index, entry)
	w.require(slices.Equal(wire.Encode(result), wire.Encode(w.twin.Apply(index, entry))), "the restored planner acts differently")
	due, pending := w.planner.Deadline()
	twinDue, _ := w.twin.Deadline()
	w.require(due == twinDue, "the restored planner's deadline is %s, not %s", twinDue, due)
	w.require(!pending || due > w.now, "the deadline %s has passed at %s", due, w.now)
	for _, event := range result.Events {
		w.note("   %s %s %s (%s)", w.now, event.Name, event.State, event.Reason)
		w.require(event.Reason != "" || event.State == aggregate.Up, "the event has no reason")
		w.reached[event.State.String()]++
	}
	for _, host := range result.Hosts {
		// Only the time of a fence is taken from the planner; scripts check that.
		if record := w.planner.State().Hosts[host]; record.Lease == recovery.Fenced || record.Readmitted {
			w.lose(host, true, false)
			w.reached["fenced"]++
		}
	}
	if w.next != nil {
		w.allowAnyStop()
	}
	if w.next != nil && w.planner.State().DefinedAt == index {
		w.model, w.next = w.next, nil
		w.reached["redefined"]++
	}
	w.judgeGoals(result)
	w.judgeState()
}

// allowAnyStop suspends the check for least harm while the definition changes.
func (w *world) allowAnyStop() {
	w.waves = nil
	for _, c := range w.copies {
		c.mayStop = true
	}
}

func (w *world) judgeGoals(result recovery.Result) {
	for _, goal := range result.Goals {
		p, c := w.find(goal.Name), w.copies[goal.Name]
		switch {
		case goal.Incarnation != c.Incarnation:
			w.note("=> run %s#%d on %s", goal.Name, goal.Incarnation, goal.Host)
			w.judgeStart(p, goal, result.Redefined)
			w.copies[p.name] = &incarnation{Goal: goal}
		case c.Run && !goal.Run && !c.gone:
			w.note("=> stop %s#%d", goal.Name, goal.Incarnation)
			if !c.finished && !result.Redefined && !w.meddling {
				w.judgeStop(p)
			}
			c.Run = false
		default:
			w.require(c.Run || !goal.Run, "%s was told to stop, and then to run", p.name)
		}
	}
}

func (w *world) judgeStart(p *part, goal recovery.Goal, redefined bool) {
	old := w.copies[p.name]
	w.require(old.gone, "a second copy of %s", p.name)
	w.require(goal.Incarnation == old.Incarnation+1, "%s skips an incarnation", p.name)
	w.require(!w.held[p.name] && !w.halted, "%s starts though it is stopped", p.name)
	w.require(!old.finished || old.mayStop || w.meddling, "%s had finished", p.name)
	host, view := w.planner.State().Hosts[goal.Host], w.views[goal.Host]
	w.require(view.State == aggregate.Up && host.Call == nil, "%s starts on a host that is lost or being fenced", p.name)
	w.require(redefined || slices.Contains(p.hosts, goal.Host), "%s starts on a foreign host", p.name)
	w.require(goal.Epoch == 0 || goal.Epoch == view.Lease.Holds && host.Lease == recovery.Granted, "%s starts without a lease", p.name)
	if redefined || w.meddling {
		return // it may have been ordered under either definition
	}
	w.require(p.movable() == (goal.Epoch != 0), "%s has the epoch %d", p.name, goal.Epoch)
	always, usually := p.predecessors()
	if w.starting != nil {
		always = append(always, usually...)
	}
	for _, earlier := range always {
		for _, q := range earlier.essential(w.starting) {
			c := w.copies[q.name]
			w.require(c.ready && !c.ended && !c.mustStop || c.finished && c.gone && !c.mustStop, "%s starts before %s is ready", p.name, q.name)
		}
	}
	for _, q := range usually {
		troubled := w.held[q.name] || w.crashes[q.name] > 1 || w.crashes[q.name] > 0 && q.restart == apptree.RestartNever
		if c := w.copies[q.name]; c != nil && w.healthy() && !troubled {
			w.require(c.gone || c.ready && !c.mustStop, "%s passes over %s without cause", p.name, q.name)
		}
	}
	for _, wave := range w.waves {
		for _, c := range wave.copies {
			w.require(!wave.scope[p] || c.gone, "%s starts while the shutdown waits for %s", p.name, c.Name)
		}
	}
}

func (w *world) judgeStop(p *part) {
	w.require(w.copies[p.name].mayStop, "%s is stopped without cause", p.name)
	for _, q := range w.processes {
		if c := w.copies[q.name]; w.healthy() && c.mustStop && !c.gone {
			w.require(!w.follows(q, p), "%s stops before %s is gone", p.name, q.name)
		}
	}
}

func (w *world) judgeState() {
	for _, p := range w.processes {
		c := w.copies[p.name]
		w.require(w.planner.State().Processes[p.name].Live() != c.gone, "the planner is wrong about whether %s is gone", p.name)
		if goal, _ := w.planner.Goal(p.name); !c.gone {
			w.require(goal.Run == c.Run && goal.Host == c.Host, "the goal of %s changed without a word", p.name)
		}
		for _, q := range w.processes {
			if other := w.copies[q.name]; !c.gone && !other.gone {
				w.require(!keptApart(p, q) || c.Host != other.Host, "%s and %s are not apart", p.name, q.name)
				w.require(c.Host == other.Host || !slices.Contains(w.group(p), q), "%s and %s are not together", p.name, q.name)
			}
		}
	}
	var roots []*part
	for _, running := range w.planner.State().Recoveries {
		for _, name := range running.Roots {
			root := w.find(name)
			w.require(!slices.ContainsFunc(roots, func(p *part) bool { return p.within(root) || root.within(p) }), "two recoveries act on %s", name)
			roots = append(roots, root)
		}
	}
	for _, d := range w.planner.Describe() {
		w.require(d.Reason != "" || d.State == aggregate.Up && !d.Degraded, "%s is %s without a reason", d.Node.Name, d.State)
	}
}

func (w *world) healthy() bool {
	return !slices.ContainsFunc(modelHosts, func(host apptree.HostName) bool { return w.views[host].State != aggregate.Up })
}

// doom records that the scope of the roots must be shut down.
func (w *world) doom(roots ...*part) wave {
	shutdown := wave{scope: w.scope(roots...)}
	for _, p := range w.processes {
		if c := w.copies[p.name]; shutdown.scope[p] {
			c.mayStop, c.mustStop = true, true
			shutdown.copies = append(shutdown.copies, c)
		}
	}
	return shutdown
}

func (w *world) shutDown(root *part) {
	if shutdown := w.doom(root); w.healthy() {
		w.waves = append(w.waves, shutdown)
	}
}

// end records the end of a copy, and what must restart because of it.
func (w *world) end(p *part, clean, gone bool) {
	c := w.copies[p.name]
	switch {
	case c.ended, w.held[p.name], w.halted, clean && !c.Run:
	case clean && (p.oneshot || p.restart != ""):
		c.finished = true
	default:
		w.shutDown(p.crashRoot())
		if w.crashes[p.name]++; w.crashes[p.name] > 2 {
			for q := range w.scope(w.group(p)...) {
				if other := w.copies[q.name]; other != nil {
					other.mayStop = true // the group may move on
				}
			}
		}
	}
	c.ended, c.gone = true, gone
}

func (w *world) lose(host apptree.HostName, gone, pinnedToo bool) {
	for _, p := range w.processes {
		if c := w.copies[p.name]; !c.gone && c.Host == host && (pinnedToo || c.Epoch != 0) {
			w.end(p, false, gone)
		}
	}
}

func (w *world) report(p *part, state aggregate.State, gone bool) recovery.Observation {
	c := w.copies[p.name]
	w.note("%s#%d is %s, gone %t", p.name, c.Incarnation, state, gone)
	if state == aggregate.Up {
		c.ready = true
	} else {
		w.end(p, state == aggregate.Down, gone)
	}
	return recovery.Observation{Name: p.name, Host: c.Host, Incarnation: c.Incarnation, State: state, Gone: gone, Reason: "seen"}
}

func (w *world) observe(observations ...recovery.Observation) {
	w.apply(recovery.Entry{Processes: observations})
}

func (w *world) seeHost(name apptree.HostName, state aggregate.State, lease recovery.LeaseView) {
	w.note("host %s is %s with %+v", name, state, lease)
	if w.views[name] = (recovery.HostView{Name: name, State: state, Lease: lease}); !w.healthy() {
		w.waves = nil
	}
	w.apply(recovery.Entry{Hosts: []recovery.HostView{w.views[name]}})
}

func (w *world) command(verb recovery.Verb, n *part) {
	command := recovery.Command{ID: recovery.CommandID(fmt.Sprint(w.planner.State().Index)), Verb: verb}
	below := slices.DeleteFunc(slices.Clone(w.processes), func(p *part) bool { return !p.within(n) })
	if n != nil && verb != recovery.Clear && w.hasPaused(n) {
		return
	}
	if n != nil {
		command.Name = n.name
	}
	w.note("%s %s", verb, command.Name)
	if verb == recovery.Restart && !slices.ContainsFunc(below, func(p *part) bool { return !w.held[p.name] }) {
		verb = recovery.Start
	}
	switch verb {
	case recovery.Start, recovery.Stop:
		for _, p := range below {
			w.held[p.name] = verb == recovery.Stop
		}
		if verb == recovery.Stop {
			w.shutDown(n)
		} else if c := w.copies[n.name]; c != nil && c.finished {
			c.mayStop = true // it runs again
		}
	case recovery.Restart:
		w.shutDown(n)
	case recovery.Halt:
		w.halted = true
		w.doom(w.nodes...)
	case recovery.Boot:
		w.halted = false
	}
	w.apply(recovery.Entry{Commands: []recovery.Command{command}})
}

func (w *world) incarnations() map[apptree.Name]*incarnation { return maps.Clone(w.copies) }
