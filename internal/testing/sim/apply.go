package sim

import (
	"fmt"
	"slices"
	"time"

	"coppice/apptree"
	"coppice/internal/core/monitor"
	"coppice/recovery"
)

// applyChange has an operator edit the file, start the daemons that it adds, and apply it.
func applyChange(w *world, m *machine) {
	draft := w.plan.clone()
	for range 1 + w.rng.IntN(2) {
		pick(w.rng, draft.editProcess, draft.addProcess, draft.changeLease, draft.changeDeciders, draft.changeDeciders, draft.removeHost)(w)
	}
	draft.commit = pick(w.rng, apptree.CommitWeak, apptree.CommitForced)
	if draft.commit == apptree.CommitForced && m.monitor != nil && !m.monitor.paused && m.guarded() && w.def.Hosts[m.name] != nil {
		draft.nodes = append(draft.nodes, &nodePlan{name: fmt.Sprintf("added%d", len(draft.nodes)), hosts: []apptree.HostName{m.name}})
		m.monitor.pause(w.span()) // so that it may miss the vote
	}
	w.applyDraft(draft)
}

func (w *world) applyDraft(draft *plan) {
	def, err := apptree.Parse("edited.toml", []byte(draft.source()))
	if err != nil || w.oracle.planner == nil || slices.ContainsFunc(w.machines, w.oracle.lostStore) {
		return // not every edit makes sense, and no operator changes a cluster that is not whole
	}
	// A file that names no running member would found a cluster of its own.
	if !slices.ContainsFunc(draft.deciders, func(name apptree.HostName) bool {
		return w.byName[name] != nil && w.byName[name].deciderDisk.data["cluster"] != nil
	}) {
		return
	}
	w.logf("the file is edited:\n%s", def.Source)
	w.drafts[def.Source] = draft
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
	w.submit(recovery.Command{Verb: recovery.Define, Source: def.Source}, 1+w.rng.IntN(2))
}

func (p plan) clone() *plan {
	p.hosts, p.deciders = slices.Clone(p.hosts), slices.Clone(p.deciders)
	p.nodes = slices.Clone(p.nodes)
	return &p
}

func (p *plan) editProcess(w *world) {
	if i := w.rng.IntN(len(p.nodes)); len(p.nodes[i].members) == 0 && !p.nodes[i].resource {
		edited := *p.nodes[i]
		edited.version++
		p.nodes[i] = &edited
	}
}

func (p *plan) addProcess(w *world) {
	host := pick(w.rng, p.hosts...).name
	if w.chance(50) {
		host = hostName(len(w.machines))
		p.hosts = append(p.hosts, hostPlan{name: host})
	}
	p.nodes = append(p.nodes, &nodePlan{name: fmt.Sprintf("added%d", len(p.nodes)), hosts: []apptree.HostName{host}})
}

func (p *plan) changeLease(w *world) { p.lease = pick(w.rng, leases...) }

// changeDeciders replaces one, or adds or removes one or two.
func (p *plan) changeDeciders(w *world) {
	step := pick(w.rng, [2]int{1, 1}, [2]int{1, 1}, [2]int{2, 0}, [2]int{0, 2}, [2]int{1, 0}, [2]int{0, 1})
	old := slices.Clone(p.deciders)
	for range min(step[1], len(p.deciders)-1) {
		i := w.rng.IntN(len(p.deciders))
		p.deciders = slices.Delete(p.deciders, i, i+1)
	}
	for added, i := 0, 0; added < step[0]; i++ {
		if name := hostName(i); !slices.Contains(old, name) {
			if !slices.ContainsFunc(p.hosts, func(host hostPlan) bool { return host.name == name }) {
				p.hosts = append(p.hosts, hostPlan{name: name})
			}
			p.deciders = append(p.deciders, name)
			added++
		}
	}
}

// removeHost takes the last host, with the processes that were added for it.
func (p *plan) removeHost(*world) {
	last := p.hosts[len(p.hosts)-1].name
	if len(p.hosts) > 1 {
		p.hosts = p.hosts[:len(p.hosts)-1]
	}
	p.nodes = slices.DeleteFunc(p.nodes, func(n *nodePlan) bool { return n.name[:2] == "ad" && n.hosts[0] == last })
}

// retireStrays switches off what the cluster no longer has, or never took.
func (w *world) retireStrays() {
	state := w.oracle.planner.State()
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
func (w *world) replaceUselessFiles() {
	isMember := func(name apptree.HostName) bool { return slices.Contains(w.oracle.planner.State().Members, name) }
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

// sawDefinition follows the definition in force.
func (w *world) sawDefinition(def *apptree.Definition) {
	if draft := w.drafts[def.Source]; draft != nil && def != w.def {
		if w.paths.count(Applied); draft.lease != w.plan.lease {
			w.paths.count(LeaseChanged)
		}
		w.plan = *draft
	}
	w.def = def
}

func (n *monitorNode) inspect(inspection monitor.Inspection) {
	w, refusal := n.m.w, ""
	if w.stormy && w.chance(10) {
		refusal = "the program is missing"
	}
	n.after(pick(w.rng, w.brief(), w.upTo(w.lease()/2)), func() {
		if refusal == "" {
			w.oracle.agreed[vote{inspection.Index, n.m.name}] = true
		}
		n.core.Inspected(n.m.clock(), inspection.Index, refusal)
	})
}

type vote struct {
	index uint64
	host  apptree.HostName
}

// checkCommit is all or none: a definition goes ahead only if each host that
// would run something new has said that it can.
func (o *oracle) checkCommit(ballot *recovery.Ballot) {
	next := o.planner.NextDefinition()
	if ballot == nil || ballot.Refusal != "" || next == nil {
		return
	}
	for _, n := range next.Nodes {
		old := o.planner.Definition().Processes[n.Name]
		for i := 0; n.Process != nil && i < len(n.Process.Hosts); i++ {
			if host := n.Process.Hosts[i]; (old == nil || !slices.Equal(old.Command, n.Process.Command)) && !o.agreed[vote{ballot.Index, host}] {
				o.w.fail("the definition is committed though %s has not agreed to run %s", host, n.Name)
			}
		}
	}
}

// shutDownHost stops a host's processes in order, and then the host.
func shutDownHost(w *world, m *machine) {
	n := m.monitor
	if n == nil {
		return
	}
	w.logf("%s begins to shut down", m.name)
	n.after(0, func() { n.leaving = true; n.core.StopAll(m.clock(), false) })
	w.after(w.lease()+w.upTo(w.lease()), func() {
		if m.monitor == n {
			m.powerCycle("a shutdown", time.Duration(w.rng.IntN(2))*w.span())
		}
	})
}

func maintain(w *world, m *machine) {
	command := recovery.Command{Verb: pick(w.rng, recovery.Move, recovery.Move, recovery.Drain, recovery.Undrain, recovery.Fence, recovery.Pause, recovery.Resume)}
	if command.Verb != recovery.Pause && command.Verb != recovery.Resume {
		command.Host = m.name
	}
	if command.Host == "" || command.Verb == recovery.Move {
		command.Name = pick(w.rng, w.def.Nodes...).Name
	}
	w.submit(command, 1)
}
