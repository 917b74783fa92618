package sim

import (
	"fmt"
	"slices"
	"time"

	"coppice/apptree"
	"coppice/internal/core/decider"
	"coppice/recovery"
)

// operator is the person at the command line, who keeps to the manual.
type operator struct {
	w *world
	// drafts holds the plan behind each edited file.
	drafts map[string]*plan
	// commands counts those given.
	commands int
}

// submit gives one command to so many deciders, as a client that retries does.
func (o *operator) submit(command recovery.Command, times int) {
	w := o.w
	o.commands++
	command.ID = recovery.CommandID(fmt.Sprintf("command-%d", o.commands))
	for _, i := range w.rng.Perm(len(w.machines)) {
		if d := w.machines[i].decider; d != nil && times > 0 && d.core.Planner() != nil {
			times--
			w.logf("an operator asks %s to %s %s%s (%s)", d.peer, command.Verb, command.Name, command.Host, command.ID)
			d.after(0, func() { d.core.Submit(d.m.clock(), command) })
		}
	}
}

// readmit takes back each decider that has lost its store.
func (o *operator) readmit() {
	w := o.w
	for _, m := range w.machines {
		if w.oracle.log.lostStore(m) {
			o.submit(recovery.Command{Verb: recovery.Readmit, Host: m.name}, 1)
		}
	}
}

// applyDraft starts the daemons that an edited plan adds, and applies its definition.
func (o *operator) applyDraft(draft *plan) {
	w := o.w
	def, err := apptree.Parse("edited.toml", []byte(draft.source()))
	if err != nil || w.oracle.log.planner == nil || slices.ContainsFunc(w.machines, w.oracle.log.lostStore) {
		return // not every edit makes sense, and no operator changes a cluster that is not whole
	}
	// A file that names no running member would found a cluster of its own.
	if !slices.ContainsFunc(draft.deciders, func(name apptree.HostName) bool {
		return w.byName[name] != nil && w.byName[name].deciderDisk.data["cluster"] != nil
	}) {
		return
	}
	w.logf("the file is edited:\n%s", def.Source)
	o.drafts[def.Source] = draft
	for _, name := range def.HostOrder {
		m := w.byName[name]
		if m == nil {
			m = newMachine(w, name)
			m.file, w.machines, w.byName[name] = def, append(w.machines, m), m
		}
		if m.retired || m.boots == 0 {
			m.retired = false
			m.powerOn()
		}
		if slices.Contains(def.Cluster.Deciders, name) && !slices.Contains(m.file.Cluster.Deciders, name) {
			m.file = def
			m.after(w.brief(), m.startDecider)
		}
	}
	w.runFor(20 * w.brief())
	o.submit(recovery.Command{Verb: recovery.Define, Source: def.Source}, 1+w.rng.IntN(2))
}

// retireStrays switches off what the cluster no longer has, or never took.
func (o *operator) retireStrays() {
	w := o.w
	state := w.oracle.log.planner.State()
	for _, m := range w.machines {
		switch {
		case state.Next != nil:
		case state.Hosts[m.name] == nil && state.Deciders[m.name] == nil:
			m.retired = true
			m.powerOff("it is not in the cluster")
		case state.Deciders[m.name] == nil && m.decider != nil:
			m.file = w.def
			m.killDecider()
		}
	}
}

// replaceUselessFiles gives the definition in force to a monitor that has lost its
// store, and whose file names no present decider. Nothing else tells it whom to ask.
func (o *operator) replaceUselessFiles() {
	w := o.w
	isMember := func(name apptree.HostName) bool { return slices.Contains(w.oracle.log.planner.State().Members, name) }
	for _, m := range w.machines {
		if !m.monitorWiped || m.monitor == nil || m.file == w.def || w.def.Hosts[m.name] == nil ||
			slices.ContainsFunc(m.file.Cluster.Deciders, isMember) || slices.ContainsFunc(m.monitor.core.Deciders(), isMember) {
			continue
		}
		w.logf("an operator replaces the file on %s", m.name)
		m.file = w.def
		m.killMonitor()
		m.after(0, m.startMonitor)
	}
}

// attend undoes what no daemon undoes by itself.
func (o *operator) attend() {
	w := o.w
	if w.oracle.log.planner == nil {
		return
	}
	o.readmit()
	o.replaceUselessFiles()
	for _, name := range w.def.HostOrder {
		if w.oracle.log.planner.State().Hosts[name].Drained {
			o.submit(recovery.Command{Verb: recovery.Undrain, Host: name}, 1)
		}
	}
	for _, n := range w.def.Nodes {
		if process := w.oracle.log.planner.State().Processes[n.Name]; process != nil && process.Paused {
			o.submit(recovery.Command{Verb: recovery.Resume, Name: n.Name}, 1)
		}
		if process := w.oracle.log.planner.State().Processes[n.Name]; process != nil && (process.Outcome == recovery.Abandoned || o.provesItselfForLong(process)) {
			o.submit(recovery.Command{Verb: recovery.Clear, Name: n.Name}, 1)
		}
	}
}

// provesItselfForLong reports whether a chronic crasher's time on trial is set by
// how far apart the faults were, which recoveryBound does not allow for.
func (o *operator) provesItselfForLong(process *recovery.Process) bool {
	w := o.w
	return process.Spell.Chronic && process.Spell.LongestRun > 2*w.plan.unit
}

// rescue makes a stopped decider the only one. The oracle goes on from its state.
func (o *operator) rescue(m *machine) {
	w := o.w
	changes, wait, err := decider.Rescue(m.name, m.deciderDisk.data, time.Unix(0, int64(w.now)))
	if err != nil {
		w.fail("the rescue is refused: %v", err)
	}
	w.runFor(wait)
	m.deciderDisk.flight = changes
	m.deciderDisk.land(true)
	m.startDecider()
	w.oracle.sawRescue(m.decider)
}
