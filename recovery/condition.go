package recovery

import (
	"fmt"
	"maps"

	"coppice/aggregate"
	"coppice/apptree"
)

// Condition is what a host's monitor says is wrong with the host. The zero
// value is a sound host.
type Condition struct {
	// Lacks says, for each process that cannot work on the host, what is missing.
	Lacks map[apptree.Name]string `cbor:"1,keyasint,omitempty"`
	// Unguarded says why the host has no guard, if it has none.
	Unguarded string `cbor:"2,keyasint,omitempty"`
}

// Equal reports whether other says the same.
func (c Condition) Equal(other Condition) bool {
	return c.Unguarded == other.Unguarded && maps.Equal(c.Lacks, other.Lacks)
}

func (p *Planner) seeCondition(name apptree.HostName, is Condition) {
	was := p.state.Conditions[name]
	if p.state.Hosts[name] == nil || !p.records.follows(SickHostRules) {
		return
	}
	if p.state.Conditions[name] = is; is.Equal(Condition{}) {
		delete(p.state.Conditions, name)
	}
	switch {
	case is.Unguarded != "" && was.Unguarded == "":
		p.trails.tell(name, HostUnguarded, is.Unguarded)
	case is.Unguarded == "" && was.Unguarded != "":
		p.trails.tell(name, HostGuarded, "it has a guard again")
	}
	worse := false
	for _, n := range p.layout.runnableOn(name) {
		had, has := was.Lacks[n.Name] != "", is.Lacks[n.Name] != ""
		if worse = worse || has && !had; had && !has {
			p.budgets.retryAtOnce(n)
		}
	}
	switch {
	case worse:
		p.trails.tell(name, HostUnfit, p.records.unfitness(name))
	case len(is.Lacks) == 0 && len(was.Lacks) > 0:
		p.trails.tell(name, HostFit, "it is fit for all its processes again")
	}
	p.hostChanged(name)
}

// leaveUnfitHosts moves the groups that cannot work where they are. One for which
// no host is fit is left as it is, and so works again as soon as its host does.
func (p *Planner) leaveUnfitHosts(component *component) {
	if len(p.state.Conditions) == 0 {
		return
	}
	for _, n := range component.nodes {
		if n.Process == nil || !n.Process.Movable() || p.layout.group(n)[0] != n {
			continue
		}
		from := p.placer.hostOfGroup(n)
		culprit := p.placer.unfitFor(n, from)
		if culprit == nil || p.state.Hosts[from].State != aggregate.Up {
			continue
		}
		if to, found := p.placer.otherHost(n, from, nil); found {
			p.leaveUnfit(culprit, from, to)
		}
	}
}

func (p *Planner) leaveUnfit(culprit *apptree.Node, from, to apptree.HostName) {
	var running []*apptree.Node
	for _, member := range p.layout.group(culprit) {
		if p.records.lack(member, from) != "" {
			p.budgets.retryAtOnce(member)
		}
		if process := p.records.process(member); process.Live() && p.recoveries.covering(member) == nil && process.Outcome != Finished {
			running = append(running, member)
		}
	}
	if len(running) == 0 {
		return
	}
	lack := p.records.lack(culprit, from)
	cause := fmt.Sprintf("host %s is unfit for %s: %s", from, culprit.Name, lack)
	p.placer.prefer(culprit, to)
	p.trails.tell(from, "", fmt.Sprintf("%s moves to %s: %s", culprit.Name, to, lack))
	incident := &Incident{Event: p.events.newest()}
	for _, member := range running {
		process := p.records.process(member)
		p.events.emit(Event{
			Subject: AboutProcess, Code: ProcessEvicted, Name: string(member.Name), State: process.Shown.State,
			Host: from, Incarnation: process.Incarnation, PID: process.PID, Reason: cause,
		})
	}
	p.incidents.during(incident, func() { p.recoveries.begin(p.layout.group(culprit), Recovery{Cause: cause}) })
}

// handicap says what is wrong with the host of a process that runs, if that bears on it.
func (p *Planner) handicap(n *apptree.Node) string {
	process := p.records.process(n)
	switch lack, unguarded := p.records.lack(n, process.Host), p.state.Conditions[process.Host].Unguarded; {
	case !process.Live():
	case lack != "" && n.Process.Movable():
		return fmt.Sprintf("it cannot work on host %s: %s; it moves as soon as another host is fit", process.Host, lack)
	case lack != "":
		return fmt.Sprintf("it cannot work on host %s: %s", process.Host, lack)
	case unguarded != "" && process.Epoch != 0:
		return fmt.Sprintf("host %s: %s", process.Host, unguarded)
	}
	return ""
}
