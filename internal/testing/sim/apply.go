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
	if draft.commit == apptree.CommitForced && m.monitor != nil && !m.monitor.paused && m.isSafeWithoutMonitor() && w.def.Hosts[m.name] != nil {
		draft.nodes = append(draft.nodes, &nodePlan{name: fmt.Sprintf("added%d", len(draft.nodes)), hosts: []apptree.HostName{m.name}})
		m.monitor.pause(w.span()) // so that it may miss the vote
	}
	w.operator.applyDraft(draft)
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

func (n *monitorNode) inspect(inspection monitor.Inspection) {
	w, refusal := n.m.w, ""
	if w.stormy && w.chance(10) {
		refusal = "the program is missing"
	}
	n.after(pick(w.rng, w.brief(), w.upTo(w.lease()/2)), func() {
		if refusal == "" {
			w.oracle.commits.sawAgreement(inspection.Index, n.m.name)
		}
		n.core.Inspected(n.m.clock(), inspection.Index, refusal)
	})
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
	w.operator.submit(command, 1)
}
